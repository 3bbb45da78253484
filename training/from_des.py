"""Training the scheduler model: simulate, learn, fit SEC, evaluate, write."""

import copy
import os
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from device_models import library
from device_models.accelerator import pick_device
from device_models.checkers.sojourn_network import check_sojourn_network
from device_models.sojourn.card import OWN_NETWORK, WFQ_CARD
from device_models.sojourn.constants import FEATURES
from device_models.sojourn.networks import build_network
from device_models.sojourn.scheduler_model import WEIGHTED, SchedulerModel
from dqn_sim.peers import Peers, Progress
from dqn_sim.sharding.group import join_group, talking
from dqn_sim.sharding.launcher import MAX_RANKS, ranks_on_this_machine, run_ranks, torchrun_ranks
from trafficgen.errors import InputError, RunError, checks
from trafficgen.files import atomic
from training import streams
from training.checkpoint import Checkpoint
from training.evaluation import NO_SEC, fit_sec, stage_errors
from training.recipe import Recipe
from training.samples import Batch, Samples, draw_batch, loss

#: Round-robin order depends on earlier turns, so its schedules gain from being corrected again and again.
ROUNDS = {"wfq": 1, "drr": 40, "wrr": 40}
#: Later schedules look much like these, and would only be slower to make.
_TRAINED_ROUNDS = {"wfq": 1, "drr": 4, "wrr": 4}
#: Each use has random streams of its own.
_BATCHES, _SEC, _TESTING = 1, 3, 4


def checkpoint_file(out: Path) -> Path:
    return out.absolute().with_name(f"{out.absolute().name}.checkpoint")


def train_from_des(
    out: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    init: str | os.PathLike[str] | None = None,
    network: nn.Module | None = None,
    overwrite: bool = False,
    resume: bool = True,
    checkpoint_steps: int = 250,
    accelerator: str = "auto",
    shards: int = 1,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write a model of WFQ, DRR and WRR to the folder `out`, and return its card.

    `init` names a model to fine-tune. `network` is one of your own to train, of which a copy is made.
    An interrupted run leaves `<out>.checkpoint`, from which the same call
    goes on. `shards` ranks train together under DDP. Raises InputError or RunError.
    """
    out, recipe, shards = Path(out), recipe or Recipe(), checks.whole("shards", shards, 1, MAX_RANKS)
    atomic.check_folder(out, library.CARD, checks.flag("overwrite", overwrite))
    joins = shards > 1 and shards == torchrun_ranks()
    pick_device(accelerator, 0, ranks_on_this_machine(shards))
    model = _first_model(recipe, init) if network is None else _own_model(network, init)
    shape = model.card["network"]
    settings = asdict(recipe) | {"network": shape["kind"], "width": shape.get("width")}
    settings["init"] = model.card.get("weights_sha256")
    if network is not None:
        settings["network"] = (
            f"{shape['class']} of {sum(each.numel() for each in network.parameters())} weights"
        )
    checkpoint = Checkpoint(checkpoint_file(out), settings)
    if not checks.flag("train.resume", resume):
        checkpoint.discard()
    checkpoint.read()
    every = checks.whole("train.checkpoint_steps", checkpoint_steps, 1)
    course, progress = (
        _Course(recipe, model, checkpoint, every, accelerator),
        progress or (lambda *state: None),
    )
    if joins:
        with join_group(accelerator) as peers:
            trained = course.run(peers, progress)
    else:
        trained = (
            course.run(Peers(), progress)
            if shards == 1
            else run_ranks(course.run, shards, accelerator, progress)
        )
    if trained is None:
        return {}
    with atomic.new_folder(out, library.CARD, overwrite) as folder:
        library.write_model(folder, trained.card, trained.tensors())
    checkpoint.discard()
    return library.read_card(out)


def _first_model(recipe: Recipe, init: str | os.PathLike[str] | None) -> SchedulerModel:
    if init is not None:
        model = library.load_model(init)
        if not isinstance(model, SchedulerModel):
            raise InputError(f'init: "{init}" was learned from measurements; fine-tune it with data=captures')
        return replace(model, rounds=ROUNDS, sec=NO_SEC)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        network = build_network(recipe.network, FEATURES, recipe.width)
    card = {"network": {"kind": recipe.network, "width": recipe.width}, "wfq": WFQ_CARD}
    return SchedulerModel(network, ROUNDS, NO_SEC, card)


def _own_model(network: nn.Module, init: object) -> SchedulerModel:
    if init is not None:
        raise InputError("init and network cannot both be given; pass the network of load_sojourn_model")
    check_sojourn_network(network)
    card = {"network": {"kind": OWN_NETWORK, "class": type(network).__name__}, "wfq": WFQ_CARD}
    return SchedulerModel(copy.deepcopy(network), ROUNDS, NO_SEC, card)


@dataclass(frozen=True)
class _Course:
    recipe: Recipe
    model: SchedulerModel
    checkpoint: Checkpoint
    checkpoint_steps: int
    accelerator: str

    def run(self, peers: Peers, progress: Progress) -> SchedulerModel | None:
        """The trained model on rank 0, and None on the others."""
        began, recipe, parts = time.monotonic(), self.recipe, []
        total = len(streams.training_numbers(recipe, peers.rank, peers.size))
        for trace, rng in streams.training_traces(recipe, peers.rank, peers.size):
            parts.append(Samples.from_trace(trace).thinned(recipe.packets // 3, rng))
            progress("simulating", len(parts), total)
        samples = Samples.join(parts)
        if not len(samples.start):
            raise InputError("data.streams: no two classes ever met in so few packets; ask for more")
        resumed = self._learn(samples, peers, progress)
        if peers.rank:
            return None
        model = replace(self.model, network=self.model.network.cpu().eval())
        if not all(value.isfinite().all() for value in model.tensors().values()):
            # It holds the same weights, and would keep a run with another rate from starting.
            self.checkpoint.discard()
            raise RunError("training diverged; lower train.learning_rate")
        sec, held_out = {}, {}
        for done, name in enumerate(WEIGHTED):
            progress("fitting SEC and testing", done, len(WEIGHTED))
            sec[name] = fit_sec(model, name, list(self._unseen(_SEC, name)))
            held_out[name] = stage_errors(replace(model, sec=sec), list(self._unseen(_TESTING, name)))
        card = {
            "kind": "scheduler",
            "network": model.card["network"]
            | {"parameters": sum(each.numel() for each in model.network.parameters())},
            "rounds": ROUNDS,
            **{key: model.card[key] for key in ("wfq",) if key in model.card},
            "training": dict(self.checkpoint.settings)
            | {"shards": peers.size, "resumed_at_step": resumed, "seconds": round(time.monotonic() - began)},
            "training_range": streams.TRAINING_RANGE,
            "held_out": held_out,
        }
        return replace(model, sec=sec, card=card)

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, *purpose])

    def _unseen(self, purpose: int, scheduler: str) -> Iterator[streams.PortTrace]:
        rng = self._rng(purpose, WEIGHTED.index(scheduler))
        for _ in range(2 + self.recipe.streams // 60):
            yield streams.weighted_trace(rng, scheduler, self.recipe.packets)

    def _learn(self, samples: Samples, peers: Peers, progress: Progress) -> int:
        """Returns the step that it went on from."""
        recipe, device = self.recipe, peers.device or pick_device(self.accelerator)
        network = self.model.network.to(device).train()
        optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.01, fused=True)
        first = self.checkpoint.restore(network, optimiser)
        if len(set(peers.gather(first))) > 1:
            raise InputError(
                f"{self.checkpoint.file}: to resume, every machine needs this file; copy it to each"
            )
        with talking():
            learner = DistributedDataParallel(network) if peers.size > 1 else network
            for step in range(first, recipe.steps):
                pace = min((step + 1) / min(100, recipe.steps), 1, (1 - step / recipe.steps) / 0.7)
                optimiser.param_groups[0]["lr"] = recipe.learning_rate * pace
                rng = self._rng(_BATCHES, step, peers.rank)
                # A fresh copy of the model schedules with the weights as they now are.
                current = replace(self.model, rounds=_TRAINED_ROUNDS)
                drawn = draw_batch(samples, current, -(-recipe.batch_packets // peers.size), rng)
                batch = Batch(*(part.to(device) for part in drawn))
                optimiser.zero_grad()
                loss(learner(batch.features, batch.real), batch).backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
                if peers.rank == 0 and ((step + 1) % self.checkpoint_steps == 0 or step + 1 == recipe.steps):
                    self.checkpoint.save(step + 1, network, optimiser)
                progress("training", step + 1, recipe.steps)
        return first
