"""How commands talk to the terminal: errors and warnings in one line each, and progress."""

import errno
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dqn_sim.commands import is_installed_command
from dqn_sim.garbage import collect_as_before, collect_seldom
from trafficgen import interrupts
from trafficgen.errors import InputError, InputWarning, RunError

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0
_COMPILING = "compiling for this machine, once"
_ERASE_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def plain(text: object) -> str:
    """One line with no control characters, so that a name from a file cannot steer the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))


@contextmanager
def _raising_on_signals() -> Iterator[list[int]]:
    """For a command that another program calls, which must live on. Gives the signals that have come."""
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    earlier = {}
    if threading.current_thread() is threading.main_thread() and not is_installed_command():
        for number in interrupts.SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier[number] = signal.signal(number, interrupt)
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _explain(error: BaseException, signals: list[int]) -> tuple[str, int] | None:
    """The message and the exit status; None for a bug, which should show its traceback."""
    # numba and some imports turn a KeyboardInterrupt into an error of their own.
    if signals or isinstance(error, KeyboardInterrupt):
        number = signals[0] if signals else signal.SIGINT
        advice = str(error) if isinstance(error, KeyboardInterrupt) else None
        return interrupts.message(number, advice), 128 + number
    if isinstance(error, InputError | RunError):
        return str(error), 2 if isinstance(error, InputError) else 1
    if isinstance(error, MemoryError):
        return "out of memory; no result was written", 1
    from dqn_sim.placement import is_out_of_gpu_memory

    if is_out_of_gpu_memory(error):
        return "the GPU's memory is full; free some of it, or set accelerator=cpu", 1
    if isinstance(error, OSError):
        cause = os.strerror(error.errno) if error.errno and error.errno in errno.errorcode else str(error)
        return f"{error.filename}: {cause}" if error.filename else cause, 1
    return None


class _Notes(logging.Handler):
    """Prints what the library has to say before a run has ended."""

    def emit(self, record: logging.LogRecord) -> None:
        print(plain(record.getMessage()), flush=True)


@contextmanager
def reporting() -> Iterator[None]:
    """Ends the program with one line and a non-zero status on bad input, a failed run, or an interrupt."""

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *where)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {plain(message)}", file=sys.stderr)

    thresholds, shown = collect_seldom(), set[str]()
    usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
    log, notes = logging.getLogger("dqn_sim"), _Notes()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(notes)
    interrupts.forget_finished()
    with _raising_on_signals() as signals:
        try:
            yield
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(141) from None
        except BaseException as error:
            if (ending := _explain(error, signals)) is None:
                raise
            print(f"error: {plain(ending[0])}", file=sys.stderr)
            raise SystemExit(ending[1]) from None
        finally:
            log.removeHandler(notes)
            log.setLevel(level)
            warnings.showwarning = usual
            collect_as_before(thresholds)


@contextmanager
def explaining_antlr() -> Iterator[None]:
    """Around the import of Hydra, whose parser fails obscurely once another package has upgraded antlr."""
    try:
        yield
    except Exception as error:
        if "deserialize ATN" not in str(error):
            raise
        raise SystemExit(
            "error: Hydra needs antlr4-python3-runtime 4.9, but another version is installed; "
            "run: pip install 'antlr4-python3-runtime==4.9.*'"
        ) from None


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """The InputWarnings shown within, which are still shown."""
    noted, usual = [], warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, InputWarning):
            noted.append(str(message))
        usual(message, category, *where)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        yield noted
    finally:
        warnings.showwarning = usual


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A callable(stage, done, total). Short jobs show nothing, and a log file gets a line now and then."""
    from numba.core.event import Listener, install_listener
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    task, began = bar.add_task(""), time.monotonic()
    logged, current, has_compiled = began, "", False

    def update(stage: str, done: int, total: int) -> None:
        nonlocal logged, current
        now = time.monotonic()
        if bar.console.is_terminal and now - began > _QUIET_SECONDS:
            bar.start()
            if stage != current:
                bar.reset(task, description=(current := stage))
            bar.update(task, completed=done, total=total)
        elif now - logged > _LOG_SECONDS:
            logged = now
            print(f"{stage}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    class Compiling(Listener):
        def on_start(self, event: object) -> None:
            nonlocal has_compiled
            if bar.console.is_terminal:
                update(_COMPILING, 0, 1)
            elif not has_compiled and is_installed_command():
                print(_COMPILING, flush=True)
            has_compiled = True

        def on_end(self, event: object) -> None:
            pass

    def restore_terminal() -> None:
        if bar.live.is_started:
            os.write(2, _ERASE_LINE_AND_SHOW_CURSOR)

    try:
        with install_listener("numba:compile", Compiling()), interrupts.on_interrupt(restore_terminal):
            yield update
    finally:
        if bar.live.is_started:
            bar.stop()
