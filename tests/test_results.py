"""The tables and summary of a run, in memory and on disk."""

import json

import pandas as pd
import pytest
from scenes import ENGINES, switch

from dqn_sim import InputError, load_run, simulate, topology
from trafficgen import Generated

SCENE = topology.leaf_spine(delay="1us"), Generated(load=1, packets=6000), switch("wfq", buffer=20_000)


@pytest.mark.parametrize("engine", ENGINES)
def test_running_totals_equal_those_of_the_tables(engine):
    run = simulate(*SCENE, engine=engine, window=500)
    summary, packets = run.summary, run.packets.assign(delay=lambda each: each.received_ps - each.sent_ps)
    delivered = packets.dropna().astype({"delay": "int64"})
    jitter = delivered.groupby("flow_id").delay.diff().abs()
    assert 0 < summary["dropped"] == len(packets) - len(delivered) == run.links.dropped.sum()
    assert (summary["packet_hops"], summary["bytes"]) == (len(run.hops), packets["size"].sum())
    assert [summary["mean_delay_ps"], summary["mean_jitter_ps"]] == pytest.approx(
        [delivered.delay.mean(), jitter.mean()]
    )
    tails = [delivered.delay.quantile(0.99), jitter.quantile(0.99)]
    assert [summary["p99_delay_ps"], summary["p99_jitter_ps"]] == pytest.approx(tails, rel=0.001)
    by_class = delivered.groupby("class").delay.max().tolist()
    assert [each["max_delay_ps"] for each in summary["classes"]] == by_class
    by_flow = delivered.groupby("flow_id").delay.mean()
    assert run.flows.set_index("flow_id").mean_delay_ps.dropna().to_dict() == pytest.approx(by_flow.to_dict())


def test_files_hold_what_memory_does_and_open_with_pandas_alone(tmp_path):
    memory, _ = simulate(*SCENE), simulate(*SCENE, out=tmp_path / "run", window=1000)
    saved = load_run(tmp_path / "run")
    assert all(
        getattr(saved, name).equals(getattr(memory, name)) for name in ("packets", "hops", "flows", "links")
    )
    packets, hops = (pd.read_parquet(tmp_path / "run" / f"{name}.parquet") for name in ("packets", "hops"))
    assert " ".join(packets) == "packet_id flow_id src dst size class sent_ps received_ps"
    assert " ".join(hops) == "packet_id hop node next_node arrival_ps departure_ps"
    assert hops.departure_ps.isna().sum() == packets.received_ps.isna().sum() == saved.summary["dropped"]
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_fewer_records(tmp_path):
    whole, some = simulate(*SCENE), simulate(*SCENE, record_nodes=["leaf0", "h3"])
    assert some.hops.equals(whole.hops[whole.hops.node.isin(["leaf0", "h3"])].reset_index(drop=True))
    none = simulate(*SCENE, record="packets", out=tmp_path / "run")
    assert not (none.path / "hops.parquet").exists() and none.links.equals(whole.links)
    with pytest.raises(InputError, match="holds no hops"):
        none.dataset("hops")


def test_nothing_is_overwritten_unasked(tmp_path):
    simulate(*SCENE, out=tmp_path / "run")
    with pytest.raises(InputError, match="holds a finished result"):
        simulate(*SCENE, out=tmp_path / "run", seed=2)
    with pytest.raises(InputError, match="holds other files"):
        simulate(*SCENE, out=tmp_path, overwrite=True)
    with pytest.raises(InputError, match="no weight"):
        simulate(SCENE[0], Generated(classes=4), SCENE[2], out=tmp_path / "run", overwrite=True)
    assert load_run(tmp_path / "run").summary["seed"] == 1 and len(list(tmp_path.iterdir())) == 1
    assert simulate(*SCENE, out=tmp_path / "run", seed=2, overwrite=True).summary["seed"] == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no finished run"),
        ("{", "not JSON"),
        ("[]", "damaged"),
        (json.dumps({"format_version": 99}), "upgrade"),
    ],
)
def test_a_folder_that_is_no_run(tmp_path, text, cause):
    if text:
        (tmp_path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_run(tmp_path)
