"""Drive ns-3 on a scenario's packets and routes. Needs g++ and Debian's libns3-dev."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.processes import Usage, measure
from dqn_sim.scenario import Scenario
from trafficgen.packets import Ints

_SOURCE = Path(__file__).with_name("ns3_fifo.cc")
_PROGRAM = _SOURCE.parents[1] / "build" / "ns3_fifo"


def program() -> Path:
    if not _PROGRAM.exists() or _PROGRAM.stat().st_mtime < _SOURCE.stat().st_mtime:
        _PROGRAM.parent.mkdir(exist_ok=True)
        libraries = ["-lns3-point-to-point", "-lns3-network", "-lns3-core"]
        if subprocess.run(["g++", "-O3", "-std=c++17", _SOURCE, "-o", _PROGRAM, *libraries]).returncode:
            raise SystemExit("could not build the ns-3 baseline; apt-get install g++ libns3-dev libgsl-dev")
    return _PROGRAM


def write_input(scenario: Scenario, path: Path) -> None:
    network = scenario.network
    [(packets, _)] = scenario.windows(scenario.workload.packets)
    reverse = [network.port(b, a) for a, b in zip(network.node, network.next_node, strict=True)]
    columns = [network.node, reverse, network.rate_bps, network.delay_ps, scenario.routes.table]
    with path.open("wb") as file:
        for column in [*columns, packets.time_ps, packets.size, scenario.routes.first[packets.flow]]:
            np.append(len(column), column).astype(np.int64).tofile(file)


def run(scenario: Scenario) -> tuple[Ints, Usage]:
    """Each packet's time of receipt, and the program's usage, whose output is the run loop's seconds."""
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder) / "in", Path(folder) / "out"
        write_input(scenario, source)
        usage = measure([program(), source, result])
        return np.fromfile(result, np.int64), usage
