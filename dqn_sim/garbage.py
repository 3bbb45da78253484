"""Settings of the garbage collector and of the memory allocator that make runs faster."""

import atexit
import gc
from functools import cache


def collect_seldom() -> tuple[int, int, int]:
    """Returns the garbage collector's thresholds. At those, a third of start-up and exit is spent in it."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, 20)
    atexit.register(gc.freeze)
    return thresholds


def collect_as_before(thresholds: tuple[int, int, int]) -> None:
    """All objects first go to the oldest generation, or the next allocation would have them all scanned."""
    gc.freeze()
    gc.unfreeze()
    gc.set_threshold(*thresholds)


@cache
def reuse_freed_memory() -> None:
    """Once glibc has seen a block this large freed, it reuses smaller ones and stops mapping fresh pages."""
    import numpy as np

    np.empty(2**25 - 2**14, np.uint8)
