import pandas as pd
import pytest
from scipy import stats

from dqn_sim import InputError, InputWarning, Run, load_run
from dqn_sim.planning import collect_sweep, sweep_table
from dqn_sim.planning.sweeps import readable_sweep, save_sweep


def run_with(seed, delay_ps):
    figures = dict.fromkeys(("mean_delay_ps", "p99_delay_ps", "mean_jitter_ps"), delay_ps)
    return Run(figures | {"seed": seed, "loss": 0, "classes": []}, None, {})


def test_intervals_by_hand(tmp_path):
    samples = [("a", 1, 1e6), ("a", 2, 3e6), ("a", 2, 3e6), ("=b", 1, None)]
    table = sweep_table(({"name": name, "fixed": 1}, run_with(*rest)) for name, *rest in samples)
    assert list(table)[:4] == ["name", "seeds", "mean_delay_ps", "mean_delay_ps_ci"]
    assert list(table.iloc[0])[:4] == ["a", 2, 2e6, pytest.approx(12.7062e6, rel=1e-5)]
    assert readable_sweep(table).iloc[:, :3].to_numpy().tolist() == [
        ["a", "2", "2 ± 13 µs"],
        ["=b", "1", "-"],
    ]
    save_sweep(table, tmp_path / "sweep.csv")
    assert list(pd.read_csv(tmp_path / "sweep.csv")["name"]) == ["a", "'=b"]


def test_a_multirun_becomes_one_table(tmp_path, command):
    out = tmp_path / "sweep"
    settings = "-m topology=star switch=fifo,wfq seed=1,2,3 traffic.packets=500 engine=des"
    status, printed, _ = command("simulate-topology", *settings.split(), "compare=true", f"out={out}")
    assert not status
    assert "±" in printed
    table = pd.read_csv(out / "sweep.csv")
    assert list(table)[:2] == ["switch.scheduler", "seeds"]
    assert list(table["error_p99_delay"]) == [0, 0]
    sample = [load_run(out / name).summary["classes"][2]["p99_delay_ps"] for name in "345"]
    mean, half = table.loc[1, ["class2_p99_delay_ps", "class2_p99_delay_ps_ci"]]
    assert (mean - half, mean + half) == pytest.approx(
        tuple(stats.ttest_1samp(sample, 0).confidence_interval())
    )

    (out / "4" / "summary.json").unlink()
    with pytest.warns(InputWarning, match="left out"):
        assert list(collect_sweep(out)["seeds"]) == [3, 2]
    with pytest.raises(InputError, match="holds no runs"):
        collect_sweep(out / "0")
