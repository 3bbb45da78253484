"""Compiling a class's methods, and the table through which its virtual ones are called."""

from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from device_models.structs.layout import annotated_kinds, members_of, virtuals_of
from device_models.structs.numba_types import Reference, is_ours, numba_type
from trafficgen.jit import njit
from trafficgen.packets import Ints

#: Methods up to this size, some 25 lines, are inlined. LLVM by itself would not, for their error paths.
_INLINED_BYTECODE = 700


@cache
def _dispatcher(function: FunctionType, is_cached: bool) -> Any:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy", "_nrt": False}
    is_short = len(function.__code__.co_code) <= _INLINED_BYTECODE
    return njit(cache=is_cached, forceinline=is_short, boundscheck=not is_cached, **options)(function)


def self_class_of(cls: type, name: str) -> type:
    """An inherited method is compiled once, for the class that wrote it, unless what it calls may differ."""
    writer = next(base for base in cls.__mro__ if name in vars(base))
    ours, theirs = members_of(cls), members_of(writer)
    same = all(ours.get(each) is theirs[each] for each in theirs.keys() - virtuals_of(writer).keys())
    return writer if same else cls


def declared_signature(cls: type, name: str) -> Any:
    """The types of a method's arguments and result; None unless its annotations give them all."""
    member = virtuals_of(cls).get(name) or members_of(cls)[name]
    function: Any = member.fget if isinstance(member, property) else member
    kinds, code = annotated_kinds(function), function.__code__
    wanted = ["return", *code.co_varnames[1 : code.co_argcount]]
    if any(each not in kinds for each in wanted):
        if name in virtuals_of(cls):
            raise TypeError(f"{cls.__name__}.{name} is virtual, so it needs annotations of compiled types")
        return None
    result, *arguments = (numba_type(kinds[each]) for each in wanted)
    return result(Reference(self_class_of(cls, name)), *arguments)


def compiled_method(cls: type, name: str, arguments: tuple[Any, ...] = ()) -> Any:
    """numba's result of compiling a method, for `arguments` if its annotations do not settle them."""
    member, self_class = members_of(cls)[name], self_class_of(cls, name)
    dispatcher = _dispatcher(member.fget if isinstance(member, property) else member, is_ours(self_class))
    signature = declared_signature(cls, name)
    argument_types = (Reference(self_class), *arguments) if signature is None else signature.args
    dispatcher.compile(argument_types if signature is None else signature)
    return dispatcher.overloads[tuple(argument_types)]


# Two threads must not each make a table, or the one that is not kept would be freed while in use.
@global_compiler_lock
@cache
def method_table(cls: type) -> Ints:
    """The addresses of a class's virtual methods, which are now compiled or loaded from the cache."""
    results = [compiled_method(cls, name) for name in virtuals_of(cls)]
    return np.array([each.library.get_pointer_to_function(each.fndesc.llvm_func_name) for each in results])
