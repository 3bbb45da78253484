"""Train several small networks side by side, which costs little more than training one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss

from device_models.learned.networks import WIDTH, Perceptron, Singles, squashed
from training.captures.recording import Flags

#: A stage, the steps that are done, and all its steps.
Progress = Callable[[str, int, int], None]

#: How far beyond its range in training an input is still read, as a logarithm to base 2.
_MARGIN = 1.0
_CHECKS = 10
#: What happens may be rare, so a batch has more than its share of it, and the odds are put right afterwards.
_WITH, _WITHOUT, _MOST_STEPS = 64, 320, 2000
#: Fewer samples of one outcome than this are not split into fitted and held-out ones.
FEW = 10


@dataclass(frozen=True)
class Trainer:
    """Where networks are trained, and who is told how far that has got."""

    device: torch.device
    seed: int
    progress: Progress


@dataclass(frozen=True)
class Variant:
    #: The inputs that it may read.
    reads: Flags
    #: The price of each input that it does read. It makes a network drop those that it does not need.
    sparsity: float = 0.0
    #: Weights to start from.
    start: Perceptron | None = None
    #: The inputs whose rise may never lower its output.
    rising: Flags | None = None


def units_of(inputs: Mapping[str, str], packet_ps: float, size: float) -> Singles:
    """Each input's unit, from a typical packet's time and size."""
    unit = {"time": packet_ps, "gap": packet_ps / 16, "bytes": size, "number": 1, "share": 1 / 16}
    return np.array([unit[kind] for kind in inputs.values()], np.float32)


def _signs(variants: Sequence[Variant], inputs: int) -> list[Tensor]:
    """The sign that each layer's weights must keep, or 0 for either.

    Half the units rise with the `rising` inputs. The others fall but count negatively, so that the output
    can bend either way.
    """
    rising = np.array(
        [np.zeros(inputs) if each.rising is None else each.rising for each in variants], np.float32
    )
    unit = torch.tensor([1.0, -1.0]).repeat(WIDTH // 2)
    is_bound = torch.from_numpy(rising.any(1))[:, None, None]
    return [
        torch.from_numpy(rising)[:, :, None] * unit,
        is_bound * unit.outer(unit),
        is_bound * unit[:, None],
    ]


class Ensemble(torch.nn.Module):
    """A `Perceptron` for each variant. `values` are the samples' inputs, as the networks read them."""

    def __init__(self, inputs: Singles, unit: Singles, variants: Sequence[Variant], trainer: Trainer) -> None:
        super().__init__()
        values, self._trainer, self._unit = squashed(inputs, unit), trainer, unit
        low, high = values.min(0), values.max(0)
        self._mean, self._spread = values.mean(0), np.maximum(values.std(0), 0.1)
        self._low, self._high = low - _MARGIN, high + _MARGIN
        self.values = torch.from_numpy((values - self._mean) / self._spread).to(trainer.device)
        reads = np.array([each.reads & (high > low) for each in variants])
        self._reads = torch.from_numpy(reads)[:, :, None].float().to(trainer.device)
        self._sparsity = torch.tensor([each.sparsity for each in variants], device=trainer.device)[
            :, None, None
        ]
        generator = torch.Generator().manual_seed(trainer.seed % 2**63)
        shapes = [(len(variants), *each) for each in ((len(unit), WIDTH), (WIDTH, WIDTH), (WIDTH, 1))]
        weights = [torch.randn(shape, generator=generator) / shape[1] ** 0.5 for shape in shapes]
        biases = [torch.zeros(shape[0], 1, shape[2]) for shape in shapes]
        self._signs = [each.to(trainer.device) for each in _signs(variants, len(unit))]
        for weight, sign in zip(weights, self._signs, strict=True):
            weight.copy_(torch.where(sign.cpu() == 0, weight, weight.abs() * sign.cpu() / 2))
        for number, start in enumerate(each.start for each in variants):
            if start is not None and np.allclose(start.unit, unit, rtol=0.5):
                first = start.first * self._spread[:, None], start.first_bias + self._mean @ start.first
                known = [first, (start.second, start.second_bias), (start.last[:, None], start.last_bias)]
                for weight, bias, (old_weight, old_bias) in zip(weights, biases, known, strict=True):
                    weight[number], bias[number] = torch.tensor(old_weight), torch.tensor(old_bias)
        self.weights, self.biases = torch.nn.ParameterList(weights), torch.nn.ParameterList(biases)
        self.to(trainer.device)

    def forward(self, values: Tensor) -> Tensor:
        """[variants, rows]"""
        hidden = (values @ (self.weights[0] * self._reads) + self.biases[0]).relu()
        hidden = torch.baddbmm(self.biases[1], hidden, self.weights[1]).relu()
        return torch.baddbmm(self.biases[2], hidden, self.weights[2])[:, :, 0]

    def fit(
        self, stage: str, steps: int, batch_loss: Callable[[int], Tensor],
        held_out_loss: Callable[[], Tensor], weight_decay: float,
    ) -> Singles:  # fmt: skip
        """Both losses are [variants]. Each keeps its weights of the best check, whose loss is returned."""
        groups = [
            {"params": self.weights, "weight_decay": weight_decay},
            {"params": self.biases, "weight_decay": 0},
        ]
        optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)
        best = [each.detach().clone() for each in self.parameters()]
        least = torch.full((len(self._reads),), torch.inf, device=self._trainer.device)
        for step in range(1, steps + 1):
            rate = 0.02 * min(20 * step / steps, 1.02 - step / steps)
            for group in optimizer.param_groups:
                group["lr"] = rate
            optimizer.zero_grad()
            batch_loss(step).sum().backward()
            optimizer.step()
            with torch.no_grad():
                for weight, sign in zip(self.weights, self._signs, strict=True):
                    weight.masked_fill_(weight * sign < 0, 0)
                if step % 4 == 0:
                    length = self.weights[0].norm(dim=2, keepdim=True) + 1e-12
                    self.weights[0].mul_((1 - 4 * rate * self._sparsity / length).clamp(min=0))
                if (steps - step) % (steps // _CHECKS) == 0:
                    loss = held_out_loss()
                    for kept, now in zip(best, self.parameters(), strict=True):
                        kept[loss <= least] = now[loss <= least]
                    least = torch.minimum(least, loss)
                    self._trainer.progress(stage, step, steps)
        with torch.no_grad():
            for kept, now in zip(best, self.parameters(), strict=True):
                now.copy_(kept)
        return least.cpu().numpy()

    def perceptron(self, number: int, offset: float = 0.0) -> Perceptron:
        """One variant, with `offset` added to its output."""
        first, second, last = (each[number].detach().cpu().numpy() for each in self.weights)
        first_bias, second_bias, last_bias = (each[number, 0].detach().cpu().numpy() for each in self.biases)
        first = first * self._reads[number].cpu().numpy() / self._spread[:, None]
        layers = first, first_bias - self._mean @ first, second, second_bias, last[:, 0], last_bias + offset
        return Perceptron(
            *(np.array(each, np.float32) for each in (self._unit, self._low, self._high, *layers))
        )


def fit_chances(
    stage: str, inputs: Singles, happened: Flags, held_out: Flags, variants: list[Variant], unit: Singles,
    trainer: Trainer,
) -> list[tuple[Perceptron, float]]:  # fmt: skip
    """For each variant: a network that gives the log odds of what `happened`, and its `held_out` log loss."""
    if min(np.sum(happened & held_out), np.sum(happened & ~held_out), np.sum(~happened & ~held_out)) < FEW:
        fitted = held_out = np.ones(len(happened), bool)
    else:
        fitted = ~held_out
    ensemble = Ensemble(inputs, unit, variants, trainer)
    ones, zeros = np.flatnonzero(happened & fitted), np.flatnonzero(~happened & fitted)
    zeros = zeros if len(zeros) else ones
    offset = float(np.log(len(ones) / len(zeros) * _WITHOUT / _WITH))
    steps, rng = min(_MOST_STEPS, 300 + 2 * len(ones)), np.random.default_rng(trainer.seed)
    draws = np.hstack([rng.choice(ones, (steps + 1, _WITH)), rng.choice(zeros, (steps + 1, _WITHOUT))])
    batches, judges, truth = (
        torch.from_numpy(each).to(trainer.device)
        for each in (
            draws,
            np.flatnonzero(held_out)[:: held_out.sum() // 30_000 + 1],
            happened.astype(np.float32),
        )
    )

    def loss(rows: Tensor, shift: float) -> Tensor:
        logits = ensemble(ensemble.values[rows]) + shift
        return log_loss(logits, truth[rows].expand_as(logits), reduction="none").mean(1)

    losses = ensemble.fit(
        stage, steps, lambda step: loss(batches[step], 0.0), lambda: loss(judges, offset), 0.03
    )
    return [(ensemble.perceptron(number, offset), float(each)) for number, each in enumerate(losses)]
