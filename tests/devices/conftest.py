from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def version_1():
    """A stored model of a real htb shaper, with two queues and a network. Never train it again."""
    return Path(__file__).parent / "version-1"
