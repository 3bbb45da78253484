"""Whole commands, timed from outside."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

SIMULATE = str(Path(sys.executable).with_name("simulate-topology"))
#: Linux counts a parent's memory into its child's peak, so a small go-between starts the command.
_GO_BETWEEN = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
output = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([time.perf_counter() - began, used.ru_maxrss * 1024, output]))
"""


class Usage(NamedTuple):
    seconds: float
    #: Of the largest process.
    peak_bytes: int
    output: str


def measure(command: Sequence[object], threads: int | None = None) -> Usage:
    env = dict(os.environ) | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    program = [sys.executable, "-S", "-c", _GO_BETWEEN, *map(str, command)]
    return Usage(*json.loads(subprocess.run(program, env=env, check=True, stdout=subprocess.PIPE).stdout))


def simulate(*settings: str, threads: int | None = None, repeats: int = 1) -> tuple[Usage, dict[str, Any]]:
    """The repeat with the median engine time, and its summary. Results are written in full, then removed."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            usage = measure([SIMULATE, *settings, f"out={folder}/run"], threads)
            runs.append((usage, json.loads(Path(folder, "run", "summary.json").read_text("utf-8"))))
    return sorted(runs, key=lambda run: run[1]["engine_seconds"])[len(runs) // 2]
