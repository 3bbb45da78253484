"""Threads that solve a level's lanes side by side. The fused kernels release the interpreter lock."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Beyond this, the threads would mostly wait for the lock; shards do not.
_MOST_THREADS = 8


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_spare_core(busy_threads: int) -> bool:
    return _cores() > busy_threads


def thread_count(device_type: str) -> int:
    """As many as torch would use, so OMP_NUM_THREADS sets it; and so does `torch.set_num_threads`."""
    if device_type != "cpu":
        return 1
    if torch := sys.modules.get("torch"):
        return min(int(torch.get_num_threads()), _MOST_THREADS)
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(int(wanted) if wanted.isdecimal() and int(wanted) else _cores(), _MOST_THREADS)


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """The results in order. Each thread takes the next item that is left, and this thread is one of them."""
    results: list[Any] = [None] * len(items)
    left = deque(range(len(items)))

    def help_out() -> None:
        while True:
            try:
                place = left.popleft()
            except IndexError:
                return
            results[place] = work(items[place])

    helpers = min(threads, len(items)) - 1
    pool = _thread_pool(threads - 1, sys.modules.get("torch")) if helpers > 0 else None
    futures = [pool.submit(help_out) for _ in range(helpers)] if pool else []
    try:
        help_out()
    finally:
        left.clear()
        # One that has not woken yet would find nothing to do.
        futures = [each for each in futures if not each.cancel()]
        wait(futures)
    for each in futures:
        each.result()
    return results


@cache
def _thread_pool(threads: int, torch: Any) -> ThreadPoolExecutor:
    """Each thread runs torch single-threaded, or their helpers would fight over the cores."""
    pool = ThreadPoolExecutor(threads, "dqn-sim")
    if torch is None:
        return pool
    own, started = torch.get_num_threads(), threading.Barrier(threads)

    def start(_: int) -> None:
        # A thread's first call sets it up from the process's count, which would undo the second.
        torch.get_num_threads()
        torch.set_num_threads(1)
        started.wait()

    list(pool.map(start, range(threads)))
    torch.set_num_threads(own)
    return pool


@contextmanager
def single_threaded_torch(device_type: str) -> Iterator[None]:
    """After any parallel operation torch's helpers spin for a while, on cores that the pool needs."""
    torch = sys.modules.get("torch")
    if torch is None or device_type != "cpu" or (own := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(own)


if hasattr(os, "register_at_fork"):
    # Threads do not survive a fork.
    os.register_at_fork(after_in_child=_thread_pool.cache_clear)
