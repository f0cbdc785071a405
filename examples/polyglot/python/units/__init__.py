"""Converts lengths, through the C library."""

import ctypes
import math

_library = ctypes.CDLL("libunits.so")
_library.convert.argtypes = [ctypes.c_double, ctypes.c_char_p, ctypes.c_char_p]
_library.convert.restype = ctypes.c_double


def convert(length, source, target):
    result = _library.convert(length, source.encode(), target.encode())
    if math.isnan(result):
        raise ValueError(f"cannot convert {source} to {target}")
    return result
