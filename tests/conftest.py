import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public sample files that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public sample files are not beside this checkout")
    return folder


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs an installed command in this process and an empty folder. Gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        [script] = {each.value: each for each in entry_points(group="console_scripts", name=name)}.values()
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            status = script.load()() or 0
        except SystemExit as stop:
            status = stop.code or 0
        return status, *capsys.readouterr()

    return run
