"""A command's settings as plain values: read from the command line, handed on, and saved as a config file."""

import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import yaml

from dqn_sim.commands.forking import while_importing
from trafficgen.errors import InputError, did_you_mean

Settings = dict[str, Any]
Built = TypeVar("Built")
FORMAT_VERSION = 1

#: Keys whose values are names of files.
FILE_KEYS = re.compile(
    r"\w+\.(path|ingress|egress|model|matrix)|traffic\.(hosts|sizes)|init|out|baseline|events"
    r"|traffic\.sources\.[^.]+\.(path|matrix|hosts|sizes)"
)


class _Dumper(yaml.Dumper):
    """Quotes text such as `1e6`, which is no number to PyYAML but is one to Hydra."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+([eE][-+]?\d+)?$"), list("-+.0123456789")
)


def literal(text: str) -> str:
    """Safe from OmegaConf's interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def read_command_line(config: str, then_needed: Sequence[str] = ()) -> tuple[list[Settings], bool]:
    """The settings of each run (none after `--help`), and whether it is a sweep. Raises InputError.

    Hydra takes a third of a second, in which another core can import the modules that are `then_needed`.
    """
    # With a flag, Hydra may print, or there may be nothing to run.
    is_plain = not any(each.startswith("-") or "hydra" in each.partition("=")[0] for each in sys.argv[1:])
    return while_importing(then_needed if is_plain else (), partial(_compose, config))


def _compose(config: str) -> tuple[list[Settings], bool]:
    from dqn_sim.commands.composing import compose

    return compose(config)


def build(group: str, maker: Callable[..., Built], options: Mapping[str, Any], *first: Any) -> Built:
    """`maker(*first, **options)`, with an InputError for a key that it does not take."""
    parameters = inspect.signature(maker).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        for key in options.keys() - parameters.keys():
            raise InputError(f'unknown setting "{group}.{key}"{did_you_mean(key, parameters)}')
    return maker(*first, **options)


def write_config(settings: Settings, file: Path) -> None:
    """With files by their full paths, so that it repeats the run from any folder."""

    def stored(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: stored(f"{key}.{inner}".lstrip("."), each) for inner, each in value.items()}
        if isinstance(value, list):
            return [stored(key, each) for each in value]
        if not isinstance(value, str):
            return value
        is_path = FILE_KEYS.fullmatch(key) and (Path(value).exists() or key.endswith("path") or key == "out")
        return literal(str(Path(value).absolute()) if is_path else value)

    text = yaml.dump(
        stored("", settings | {"overwrite": False}), None, _Dumper, allow_unicode=True, sort_keys=False
    )
    file.write_text(text, encoding="utf-8", errors="backslashreplace")


def output_folder(out: object, parent: str) -> Path:
    """`out`, or else a new name under `parent` from the date and time."""
    from datetime import datetime

    if out is None:
        stem = Path(parent, datetime.now().strftime("%Y-%m-%d_%H-%M-%S"))
        return next(
            path for path in (Path(f"{stem}{'+' * count}") for count in range(99)) if not path.exists()
        )
    if not isinstance(out, str | int) or not str(out).strip():
        raise InputError(f"out must be the name of a folder, not {out!r}")
    return Path(str(out)).expanduser()
