"""Work space that is sized for the worst case, and mostly unused."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

#: Smaller arrays are not worth a call to the operating system.
_LEAST_BYTES = 2**16


def reserve(shape: tuple[int, ...], dtype: DTypeLike = np.int64) -> NDArray[Any]:
    """As `np.empty`, but memory is taken only where it is written.

    numpy asks for huge pages, so that each row of a table would take 2 MB at its first write.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
