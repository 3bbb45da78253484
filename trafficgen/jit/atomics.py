"""What compiled threads need to share work without the interpreter lock. For compiled code only."""

import sys
from typing import Any

from numba import types
from numba.extending import intrinsic

from trafficgen.jit import step
from trafficgen.packets import Ints


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _read_and_write(operation: str) -> Any:
    def typed(typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            element = _element(context, builder, signature, args)
            return builder.atomic_rmw(operation, element, args[2], "acq_rel")

        return types.int64(array, types.int64, types.int64), generate

    return intrinsic(typed)


@intrinsic
def _acquire(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, args), "acquire", 8)

    return types.int64(array, types.int64), generate


#: `fetch_add(array, index, amount)` and `exchange(array, index, value)` change one element of a contiguous
#: int64 array in one step, and return what it was before.
fetch_add: Any = _read_and_write("add")
exchange: Any = _read_and_write("xchg")
_load: Any = _acquire
_yield_core: Any = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


@step
def wait_for(counters: Ints, index: int, least: int) -> None:
    """Until a counter has reached `least`. All that was written before it was raised can then be read.

    The thread stays awake, since a virtual machine can take milliseconds to wake a core. It gives way to any
    other that wants its core.
    """
    while _load(counters, index) < least:
        _yield_core()
