"""Threads that solve a level's lanes side by side. The fused kernels release the interpreter lock."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import torch

#: Beyond this, the threads would mostly wait for the lock; shards do not.
_MOST_THREADS = 8


def thread_count(device: torch.device) -> int:
    """As many as torch may use, so OMP_NUM_THREADS and `torch.set_num_threads` set it."""
    return min(torch.get_num_threads(), _MOST_THREADS) if device.type == "cpu" else 1


@cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Each thread runs torch single-threaded, or their helpers would fight over the cores."""
    own, started = torch.get_num_threads(), threading.Barrier(threads)

    def start(_: int) -> None:
        # A thread's first call sets it up from the process's count, which would undo the second.
        torch.get_num_threads()
        torch.set_num_threads(1)
        started.wait()

    pool = ThreadPoolExecutor(threads, "dqn-sim")
    list(pool.map(start, range(threads)))
    torch.set_num_threads(own)
    return pool


@contextmanager
def single_threaded_torch(device: torch.device) -> Iterator[None]:
    """After any parallel operation torch's helpers spin for a while, on cores that the pool needs."""
    own = torch.get_num_threads()
    if device.type != "cpu" or own == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(own)


if hasattr(os, "register_at_fork"):
    # Threads do not survive a fork.
    os.register_at_fork(after_in_child=thread_pool.cache_clear)
