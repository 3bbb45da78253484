"""The trainers' --save and --load options. Weights are kept as safetensors, which cannot run code."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import nn

from trafficgen.atomic import new_file
from trafficgen.errors import InputError


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--save", type=Path, help="a new file for the trained weights")
    parser.add_argument("--load", type=Path, help="weights to start from; with --steps 0, only evaluate them")


def train_and_keep(model: nn.Module, train: Callable[[], object], options: Namespace) -> None:
    if options.load:
        try:
            model.load_state_dict(load(options.load.read_bytes()))
        except (SafetensorError, RuntimeError):
            raise InputError(f"{options.load}: holds no weights of this agent with these settings") from None
    if not options.save:
        train()
        return
    # Opened first, so that a name already in use is refused before the training and not after it.
    with new_file(options.save) as staging:
        train()
        tensors = {name: tensor.cpu().clone() for name, tensor in model.state_dict().items()}
        staging.write_bytes(save(tensors, {"format_version": "1"}))
