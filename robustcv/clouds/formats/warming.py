"""Compiling the kernels of the file readers ahead of time."""

import numpy as np

from robustcv.clouds.formats import lzf, ply

_MESH = (
    b"ply\nformat %s 1.0\nelement vertex 1\nproperty uchar x\nproperty uchar y\nproperty uchar z\n"
    b"element face 2\nproperty list uchar uchar vertex_indices\nend_header\n%s"
)


def warm() -> None:
    """Read a tiny mesh with unequal faces in both encodings, and unpack one byte."""
    ply.read(_MESH % (b"ascii", b"0 0 0\n1 0\n0\n"))
    ply.read(_MESH % (b"binary_little_endian", b"\0\0\0\1\0\0"))
    lzf.decompress(np.frombuffer(b"\0\0", np.uint8), np.empty(1, np.uint8))
