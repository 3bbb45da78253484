import re
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat", reason="needs the notebooks extra")
nbclient = pytest.importorskip("nbclient", reason="needs the notebooks extra")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@every_notebook
def test_it_is_stored_as_one_clean_run_with_its_plots(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert plots(notebook)
    text = "".join(each.get("text", each.get("data", {}).get("text/plain", "")) for each in outputs(notebook))
    assert not re.search(r"Traceback|site-packages|/(tmp|home|Users)/", text)


@every_notebook
def test_it_runs_from_top_to_bottom_and_leaves_no_files(path, tmp_path, monkeypatch):
    notebook, work = nbformat.read(path, as_version=4), tmp_path / "work"
    stored = plots(notebook)
    work.mkdir()
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=str(work), timeout=1200, startup_timeout=600)
    assert plots(notebook) == stored
    assert not any(work.iterdir())
