"""NumPy's .npy files, which hold clouds, poses, depth images and camera matrices."""

import io
import math
import re

import numpy as np
from numpy.lib import format as npy

from robustcv import text
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off

NPY_MARK = b"\x93NUMPY"
_NPY_HEADER = 1 << 16  # bytes; NumPy itself refuses a header of over 10,000


def load_npy(data: Bytes) -> np.ndarray:
    """Return a view of the array in a .npy file. Nothing is unpickled."""
    stream = io.BytesIO(data[:_NPY_HEADER])
    try:
        major, _ = npy.read_magic(stream)
        if re.search(rb"\dL|\\|'[<>|=]?a\d*'", data[10:_NPY_HEADER].partition(b"\n")[0]):
            raise ValueError("it is from Python 2, or has odd names")  # NumPy would print a warning
        parse = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = parse(stream)
    except Exception as error:  # the header is a Python literal, and its parser raises many kinds
        raise InputError(f"its .npy header cannot be read: {text.quoted(str(error))}") from None
    if dtype.hasobject or not dtype.itemsize or dtype.shape:
        raise InputError("holds Python objects, not an array of numbers")
    if not all(0 <= side < 2**40 for side in shape) or len(shape) > 3:
        raise InputError(f"has the impossible shape {shape[:4]}")
    if stream.tell() + math.prod(shape) * dtype.itemsize > len(data):
        raise cut_off(f"it ends before the array of shape {shape} that its header declares")
    if not math.prod(shape):
        raise InputError(f"holds an empty array of shape {shape}")
    values = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")
