"""From a command line to plain settings, by way of Hydra."""

import os
import re
import sys
import tempfile
from contextlib import ExitStack
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from dqn_sim.commands.console import explaining_antlr
from dqn_sim.commands.setting_checks import refuse_unknown, unknown_setting
from dqn_sim.commands.settings import FILE_KEYS, FORMAT_VERSION, Settings, literal
from trafficgen.errors import InputError, did_you_mean

with explaining_antlr():
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import Quote, QuotedString
    from hydra.errors import HydraException, MissingConfigException, OverrideParseException
    from omegaconf import DictConfig, MissingMandatoryValue, OmegaConf
    from omegaconf.errors import OmegaConfBaseException

#: Keys whose values are names of nodes, or other text, whatever Hydra's grammar would make of it.
_NAMES = re.compile(
    r"(traffic|data)\.(src|dst|delimiter|decimal|start|end|\w*interface|clock_offset)"
    r"|traffic\.sources\.[^.]+\.(src|dst|interface)"
    r"|record_nodes|rank_links|export\.(?!fct)\w+|routing\.weight|topology\.name"
)
_VALUE_FLAGS = (
    "--config-path",
    "-cp",
    "--config-dir",
    "-cd",
    "--config-name",
    "-cn",
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--info",
    "-i",
)
_QUIET = (
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "hydra.job.chdir=false",
)


def _quoted(text: str) -> str:
    return QuotedString(literal(text), Quote.single).with_quotes()


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def _protect(argument: str, sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if equals and (key.startswith(("targets.", "traffic.sources.")) or key == "traffic.sources"):
        # The keys below it are the user's own names, which no config lists.
        key, argument = f"++{key}", f"++{argument}"
    if not equals or key.startswith("~") or name.startswith("hydra"):
        return argument
    if name == "events" and value.startswith("[") and not os.path.lexists(value):
        return argument
    is_file, is_name = FILE_KEYS.fullmatch(name), _NAMES.fullmatch(name)
    if is_file and os.path.lexists(value):
        return f"{key}={_quoted(value)}"
    if value == "null" or _is_quoted(value) or (value.startswith("{") and name != "out"):
        return argument
    # Sizes are more often numbers than a file.
    if not (is_file or is_name) or name.endswith(".sizes"):
        if not sweeping and _is_sweep(argument):
            raise InputError(
                f"{argument}: a list needs brackets, as in [{value}], and a sweep needs --multirun"
            )
        return argument
    if name != "out" and ((value.startswith("[") and value.endswith("]")) or sweeping):
        items = r"""\s*('[^']*'|"[^"]*"|[^][,\s](?:[^][,]*[^][,\s])?)\s*"""
        return f"{key}=" + re.sub(
            items, lambda item: item[1] if _is_quoted(item[1]) else _quoted(item[1]), value
        )
    return f"{key}={_quoted(value)}"


def _is_sweep(argument: str) -> bool:
    return "," in argument and OverridesParser.create().parse_override(argument).is_sweep_override()


def _command_line(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Flags and overrides apart, so that they may come in any order."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        if argument.startswith("--") and "=" in argument:
            flags += argument.split("=", 1)
        elif argument.startswith("-") or (flags and flags[-1] in _VALUE_FLAGS and "=" not in argument):
            flags.append(argument)
        else:
            overrides.append(argument)
    for place, flag in enumerate(flags[:-1]):
        if flag in _VALUE_FLAGS[:2] and "://" not in flags[place + 1]:
            # Hydra would look beside this file.
            flags[place + 1] = str(Path(flags[place + 1]).absolute())
    return flags, overrides


def compose(config: str) -> tuple[list[Settings], bool]:
    """See `settings.read_command_line`."""
    flags, overrides = _command_line(sys.argv[1:])
    sweeping, runs = bool({"-m", "--multirun"} & set(flags)), []
    argv, asked = sys.argv, os.environ.get("HYDRA_FULL_ERROR")

    def note(settings: DictConfig) -> None:
        nonlocal sweeping
        sweeping = HydraConfig.get().mode.name == "MULTIRUN"  # type: ignore[union-attr]
        runs.append(settings)

    with ExitStack() as stack:
        try:
            os.environ["HYDRA_FULL_ERROR"] = "1"
            protected = [_protect(each, sweeping or "hydra.mode=MULTIRUN" in overrides) for each in overrides]
            if flags or any("hydra" in each for each in overrides):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dqn-sim-"))
                sys.argv = [argv[0], *protected, *_QUIET, f"hydra.sweep.dir={_quoted(scratch)}", *flags]
                hydra.main("pkg://dqn_sim_conf", config, version_base="1.3")(note)()
            else:
                # hydra.main composes every config twice, which one plain run can do without.
                with hydra.initialize_config_module("dqn_sim_conf", version_base="1.3"):
                    runs.append(hydra.compose(config, [*protected, *_QUIET]))
            plain: Any = [OmegaConf.to_container(each, resolve=True, throw_on_missing=True) for each in runs]
        except UnicodeDecodeError as error:
            named = [name for flag, name in pairwise(flags) if flag in ("--config-name", "-cn")]
            where = f'the config "{named[-1] if named else config}", byte {error.start}'
            raise InputError(f"{where}: is not UTF-8 text; save it as UTF-8") from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
            raise InputError(_explain(error, config)) from None
        finally:
            sys.argv = argv
            if asked is None:
                del os.environ["HYDRA_FULL_ERROR"]
    return [_completed(each, config) for each in plain], sweeping


def _completed(settings: Settings, config: str) -> Settings:
    """A saved or hand-written config may lack keys, but may not have unknown ones."""
    defaults = yaml.safe_load(files("dqn_sim_conf").joinpath(f"{config}.yaml").read_text("utf-8"))
    groups = [next(iter(each)) for each in defaults["defaults"] if isinstance(each, dict)]
    known = {key: value for key, value in defaults.items() if key not in ("defaults", "hydra")}
    if str(settings.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
        versions = f"format version {settings['format_version']}, but this release reads {FORMAT_VERSION}"
        raise InputError(f"the config has {versions}; upgrade dqn-sim")
    refuse_unknown(settings, config)
    for key in [*groups, *(key for key, value in known.items() if isinstance(value, dict))]:
        part = settings.get(key, known.get(key))
        if not isinstance(part, dict):
            raise InputError(f"{key} must be a group of settings, not {part!r}")
        settings[key] = known.get(key, {}) | part
    return settings | {key: value for key, value in known.items() if key not in settings}


def _explain(error: Exception, config: str) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be given"
    if isinstance(error, OverrideParseException):
        advice = "write key=value, with quotes inside for odd text, as in \"key='a(b)'\""
        return f"cannot read {error.override}: {advice}"
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, option = str(error.missing_cfg_file).split("/", 1)
        options = [each for each in error.options or () if not each.startswith("_")]
        return f'{group} must be one of {", ".join(options)}, not "{option}"{did_you_mean(option, options)}'
    if match := re.match(r"Could not override '([^']*)'", text):
        # In a mapping, the cause knows which of its keys it was.
        inner = getattr(error.__cause__, "full_key", None) or ""
        return str(unknown_setting(inner if inner.startswith(f"{match[1]}.") else match[1], config))
    return text.partition(" Config search path")[0][:300]
