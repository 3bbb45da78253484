"""Start-up on two cores. Imports hold the interpreter lock, so that takes a second process."""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import NoReturn, TypeVar

from dqn_sim.commands import is_installed_command
from trafficgen import interrupts

Result = TypeVar("Result")


def while_importing(modules: Sequence[str], work: Callable[[], Result]) -> Result:
    """What `work` returns. Where it pays, a forked process does it while this one imports `modules`.

    So `work` must change nothing. If it raises or warns there, it is done again here, for the user to see.
    """
    if not modules or not _can_fork():
        return work()
    reader, writer = os.pipe()
    # The child never unblocks these, so that only this process answers them.
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, interrupts.SIGNALS)
    try:
        with warnings.catch_warnings():
            # Python warns of any other thread. Ours waits for a signal, and holds no lock.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
    except OSError:
        child = None
    if child == 0:
        _answer(work, writer)
    signal.pthread_sigmask(signal.SIG_SETMASK, usual)
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        if child is None:
            return work()
        with interrupts.on_interrupt(partial(_stop, child)):
            for name in modules:
                import_module(name)
            answer = pipe.read()
    has_failed = os.waitpid(child, 0)[1] != 0
    return work() if has_failed or not answer else pickle.loads(answer)


def _stop(child: int) -> None:
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def _can_fork() -> bool:
    """Only a command's own, fresh process is known to be safe to fork."""
    if sys.platform != "linux" or not is_installed_command():
        return False
    return len(os.sched_getaffinity(0)) > 1 and signal.getsignal(signal.SIGCHLD) != signal.SIG_IGN


def _answer(work: Callable[[], object], writer: int) -> NoReturn:
    status = 1
    try:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, 1)
        os.dup2(nowhere, 2)
        with warnings.catch_warnings(record=True) as shown, os.fdopen(writer, "wb") as pipe:
            pickle.dump(work(), pipe)
        status = len(shown) > 0
    finally:
        os._exit(status)
