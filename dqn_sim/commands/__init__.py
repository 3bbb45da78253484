"""The command-line programs. Each imports this first, so it answers signals from its first moments."""

import sys
from pathlib import Path

from dqn_sim.garbage import collect_seldom
from trafficgen import interrupts

COMMANDS = ("simulate-topology", "train-device-model", "dqn-models", "fit-map", "dqn-report", "dqn-check-gpu")


def is_installed_command() -> bool:
    """Whether this process is one of the commands, and not a notebook, a test or a script that calls one."""
    program = Path(getattr(sys.modules.get("__main__"), "__file__", None) or "")
    return program.name in COMMANDS


if is_installed_command():
    interrupts.exit_on_signals()
    collect_seldom()
