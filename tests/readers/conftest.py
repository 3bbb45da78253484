import numpy as np
import pytest

from trafficgen.packets import Packets, Sites


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Saves text or bytes under a name, in a folder that later calls write over."""
    folder = tmp_path_factory.mktemp("files")

    def write(content, name="input"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


@pytest.fixture(scope="session")
def sites():
    return Sites(("h0", "h1", "h2", "Zürich", "s0"), np.arange(4), np.zeros(5, dtype=np.int64), classes=3)


@pytest.fixture(scope="session")
def played(sites):
    """Each packet of some traffic as (time in ps, size, source, destination, flow id, class)."""

    def played(traffic):
        workload = traffic.place(sites, 1)
        packets = Packets.join(list(workload.chunks(1.0)))
        assert len(packets) == workload.packets
        ends = (np.array(sites.names)[end[packets.flow]] for end in (workload.src, workload.dst))
        columns = packets.time_ps, packets.size, *ends, workload.flow_id[packets.flow], packets.cls
        return list(zip(*(column.tolist() for column in columns), strict=True))

    return played
