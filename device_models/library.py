"""The model library: models as folders, found by path or by name.

A folder holds `card.json` and `weights.safetensors`. Nothing in it can run code.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trafficgen.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from torch import nn

    from device_models.measured import MeasuredModel
    from device_models.sojourn.scheduler_model import SchedulerModel

#: Format 2 adds learned decisions to measured models, and format 3 gives those more inputs and settings.
FORMAT_VERSION = 3
CARD, WEIGHTS = "card.json", "weights.safetensors"
DEFAULT = "default"
SHIPPED = Path(__file__).parent / "shipped"
_MAX_CARD_BYTES = 2**24
_MAX_WEIGHTS_BYTES = 2**31


def user_library() -> Path:
    """Where the user's named models live: $DQN_SIM_MODELS, or dqn-sim/models in their data folder."""
    data = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(os.environ.get("DQN_SIM_MODELS") or Path(data) / "dqn-sim" / "models")


def named_models() -> dict[str, Path]:
    """Folder by name. A user's model hides a shipped one of the same name, unless that is the default."""
    cards = [*sorted(SHIPPED.glob(f"[!.]*/{CARD}")), *sorted(user_library().glob(f"[!.]*/{CARD}"))]
    return {card.parent.name: card.parent for card in cards} | {DEFAULT: SHIPPED / DEFAULT}


def split_rate(name: str | os.PathLike[str]) -> tuple[str, str | None]:
    """A model and the rate to scale it to, from `fq_codel@50Mbps` or `fq_codel@link`."""
    model, _, rate = os.fspath(name).rpartition("@")
    if not model or "/" in rate.replace("/s", "") or Path(name).exists():
        return os.fspath(name), None
    return model, rate


def find_model(name: str | os.PathLike[str] | None = None) -> Path:
    """The folder of a model given by path or by name; the shipped model for None."""
    if name is None:
        return SHIPPED / DEFAULT
    name = split_rate(name)[0]
    if (Path(name) / CARD).exists():
        return Path(name)
    named = named_models()
    if str(name) in named:
        return named[str(name)]
    if Path(name).exists():
        raise InputError(f"{name}: is no model folder, since it holds no {CARD}")
    raise InputError(
        f'model "{name}" is neither a folder nor a name in the library{did_you_mean(name, named)}'
    )


def write_model(folder: Path, card: Mapping[str, Any], tensors: Mapping[str, Any]) -> None:
    """Fill a folder that `atomic.new_folder(path, CARD)` opened. The card must hold `kind`.

    `tensors` are torch's or numpy's. The format is the oldest that holds the model.
    """
    from safetensors.numpy import save

    arrays = {
        name: each.detach().cpu().numpy() if hasattr(each, "detach") else each
        for name, each in tensors.items()
    }
    weights = save({name: each.copy(order="C") for name, each in arrays.items()})
    (folder / WEIGHTS).write_bytes(weights)
    version = 3 if card.get("decisions") else 2 if card.keys() & {"decisions", "wfq"} else 1
    stamped = {
        **card,
        "format_version": version,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    (folder / CARD).write_text(json.dumps(stamped, indent=2) + "\n", encoding="utf-8")


def _read(path: Path, limit: int) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path}: is larger than {limit // 2**20} MiB, which no model is")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the model is damaged: {error.strerror}") from None


def read_card(folder: Path) -> dict[str, Any]:
    """Raises InputError if the card is damaged, or from a later release."""
    text = _read(folder / CARD, _MAX_CARD_BYTES)
    try:
        card = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{folder / CARD}: the model is damaged: not JSON ({error})") from None
    if not isinstance(card, dict) or type(card.get("format_version")) is not int:
        raise InputError(f"{folder / CARD}: the model is damaged: the card has no format_version")
    if not 1 <= card["format_version"] <= FORMAT_VERSION:
        versions = f"format version {card['format_version']}, but this release reads up to {FORMAT_VERSION}"
        raise InputError(f"{folder / CARD}: the model has {versions}; upgrade dqn-sim")
    return card


def name_of(model: object) -> str:
    """Of a `Switch.model`. One in memory goes by its class."""
    return (model or DEFAULT) if isinstance(model, str | None) else type(model).__name__


def is_measured(model: object) -> bool:
    """Whether a `Switch.model` stands for a whole port, as all but the sojourn models do."""
    if model is None:
        return False
    card = read_card(find_model(model)) if isinstance(model, str) else getattr(model, "card", {})
    return bool(card.get("kind") != "scheduler")


def load_compiled(name: Any = None) -> Any:
    """As `load_model`, but a BiLSTM sojourn model comes as CPUs run it, which spares importing torch."""
    if not isinstance(name, str | os.PathLike | None):
        return name
    folder = find_model(name)
    card = read_card(folder)
    network = card.get("network")
    is_bilstm = (
        card.get("kind") == "scheduler" and isinstance(network, dict) and network.get("kind") == "bilstm"
    )
    if not is_bilstm or (name is not None and split_rate(name)[1] is not None):
        return load_model(name)
    from safetensors.numpy import load

    from device_models.compiled.model import CompiledModel

    weights = _read_weights(folder, card)
    with _naming_damage(folder):
        return CompiledModel.from_saved(card, load(weights))


def _read_weights(folder: Path, card: Mapping[str, Any]) -> bytes:
    weights = _read(folder / WEIGHTS, _MAX_WEIGHTS_BYTES)
    if hashlib.sha256(weights).hexdigest() != card.get("weights_sha256"):
        raise InputError(f"{folder / WEIGHTS}: the model is damaged: the weights do not match their checksum")
    return weights


@contextmanager
def _naming_damage(folder: Path) -> Iterator[None]:
    from safetensors import SafetensorError

    try:
        yield
    except (SafetensorError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise InputError(f"{folder}: the model is damaged: {cause}") from None


def load_model(name: str | os.PathLike[str] | None = None) -> "SchedulerModel | MeasuredModel":
    """Load a model by path or name. `NAME@RATE` scales a measured one, as `MeasuredModel.at_rate` does.

    Raises InputError if it is missing or damaged.
    """
    if not isinstance(name, str | os.PathLike | None):
        return name
    model, rate = _load(find_model(name)), None if name is None else split_rate(name)[1]
    if rate is None:
        return model
    if not hasattr(model, "at_rate"):
        raise InputError(f'model "{name}": a model of schedulers runs at any rate; leave out the @{rate}')
    try:
        return model.at_rate(rate)
    except InputError as error:
        raise InputError(f'model "{name}": {error}') from None


def _load(folder: Path) -> "SchedulerModel | MeasuredModel":
    card = read_card(folder)
    if isinstance(shape := card.get("network"), dict) and shape.get("kind") == "own":
        raise InputError(
            f"{folder}: holds the weights of a network of your own, {shape.get('class')}, and no code; "
            "in Python, give Switch the model that training.load_sojourn_model(folder, network) returns"
        )
    weights = _read_weights(folder, card)
    with _naming_damage(folder):
        if card["kind"] == "measured":
            from safetensors.numpy import load as load_arrays

            from device_models.measured import MeasuredModel

            return MeasuredModel.from_saved(card, load_arrays(weights))
        if card["kind"] == "scheduler":
            from safetensors.torch import load

            from device_models.sojourn.scheduler_model import SchedulerModel

            return SchedulerModel.from_saved(card, load(weights))
        raise ValueError(f"unknown kind {card['kind']!r}")


def load_sojourn_model(name: str | os.PathLike[str], network: "nn.Module") -> "SchedulerModel":
    """A model that was trained with a `network` of your own, for `Switch(model=...)`. Raises InputError.

    The stored weights go into a copy of that instance.
    """
    from safetensors.torch import load

    from device_models.sojourn.scheduler_model import SchedulerModel

    folder = find_model(name)
    card = read_card(folder)
    weights = _read_weights(folder, card)
    with _naming_damage(folder):
        tensors = load(weights)
    stored = {key: value.shape for key, value in tensors.items() if key.startswith("network.")}
    if stored != {f"network.{key}": value.shape for key, value in network.state_dict().items()}:
        raise InputError(f"{folder}: its weights do not fit a {type(network).__name__} of this shape")
    with _naming_damage(folder):
        return SchedulerModel.from_saved(card, tensors, network)
