"""The script that records Linux's queueing disciplines."""

import shutil
import subprocess

import numpy as np
import pytest

from benchmarks import record_device
from benchmarks.real_devices import true_sojourns
from dqn_sim import InputError


def options(*more):
    return record_device.parse(["--box", "tbf", "--out", "unused", *map(str, more)])


def test_the_plan_offers_the_load_and_sizes_asked_for():
    time_ns, size, _ = record_device.plan(options("--load", 0.5, 0.5, "--sizes", 100, 900)).T
    assert size.sum() * 8e9 / time_ns[-1] == pytest.approx(5e6, rel=0.05) and set(size) == {100, 900}


@pytest.mark.parametrize(
    "bad", [("--sizes", 9000), ("--box", "no-such-file"), ("--load", 1, 0.5), ("--dscp", 64)]
)
def test_bad_options_are_refused(bad):
    with pytest.raises(InputError, match=bad[0]):
        options(*bad)


def test_a_short_recording_shows_the_shaper(tmp_path, monkeypatch):
    if not all(map(shutil.which, record_device.TOOLS)):
        pytest.skip("recording needs iproute2, util-linux and tcpdump")
    probe = "ip link add out type veth peer name in && tc " + record_device.BOXES["tbf"]
    if subprocess.run(["unshare", "--net", "sh", "-c", probe], capture_output=True).returncode:
        pytest.skip("recording needs root, and a kernel with veth and tbf")
    monkeypatch.setattr(record_device, "DRAIN_S", 1.3)
    pair = record_device.record(options("--out", tmp_path / "tbf", "--packets", 300, "--load", 50, 50))
    sojourn_ps = true_sojourns(*pair)
    # A full buffer of 45,000 B takes 36 ms to drain at 10 Mbit/s.
    assert len(sojourn_ps) == 300 and np.isnan(sojourn_ps).any() and np.nanmax(sojourn_ps) > 34e9
