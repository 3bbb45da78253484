"""Choices and indices that compile without branches or tests."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, type_callable

#: An unsigned index spares numba its test for a negative one.
unsigned: Any = np.uint64


def choose(condition: Any, first: Any, second: Any) -> Any:
    """`first if condition else second`, for a condition that cannot be predicted.

    In a loop LLVM turns such a choice into a branch, even when it is written with masks.
    """
    return first if condition else second


@type_callable(choose)
def _type(context: Any) -> Any:
    return lambda condition, first, second: context.unify_types(
        types.unliteral(first), types.unliteral(second)
    )


@lower_builtin(choose, types.Boolean, types.Number, types.Number)
def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values = (context.cast(builder, arguments[i], signature.args[i], signature.return_type) for i in (1, 2))
    chosen = builder.select(arguments[0], *values)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen
