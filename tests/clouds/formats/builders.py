"""Cloud files made with `struct` alone, so that the readers are not tested against our writers."""

import struct

import numpy as np

CODES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"}
CODES |= {"float": "f", "double": "d", "int16": "h", "uint8": "B", "float64": "d", "int64": "q"}
ENCODINGS = ("ascii", "binary_little_endian", "binary_big_endian")
POINTS = [(0.5, -1.25, 2.0), (1.0, 0.0, 3.5), (-4.0, 8.0, 0.125), (7.0, 6.0, 5.0)]
VERTICES = ("vertex", ["float x", "float y", "float z"], POINTS)
POLYGONS = [[0, 1, 2], [0, 1, 2, 3], [3, 2, 1]]
FACES = ("face", ["list uchar int vertex_indices"], [(polygon,) for polygon in POLYGONS])


def ply(elements, encoding="ascii", newline="\n", extra=()):
    """`elements` are (name, property declarations, records)."""
    lines, body = ["ply", f"format {encoding} 1.0", *extra], b""
    for name, properties, records in elements:
        lines += [f"element {name} {len(records)}", *(f"property {p}" for p in properties)]
        for record in records:
            codes, values = "", []
            for declared, value in zip(properties, record):
                words = declared.split()
                if words[0] == "list":
                    codes += CODES[words[1]] + CODES[words[2]] * len(value)
                    values += [len(value), *value]
                else:
                    codes += CODES[words[0]]
                    values.append(value)
            if encoding == "ascii":
                body += (" ".join(map(str, values)) + newline).encode()
            else:
                body += struct.pack((">" if "big" in encoding else "<") + codes, *values)
    return newline.join([*lines, "end_header", ""]).encode() + body


def lzf(data):
    """Compress greedily, by a search too slow for anything but tests."""
    packed, at = b"", 0
    while at < len(data):
        length, source = 2, -1
        while length < min(264, len(data) - at):
            found = data.rfind(data[at : at + length + 1], max(0, at - 8192), at + length)
            if found < 0:
                break
            length, source = length + 1, found
        if source < 0:
            packed, at = packed + b"\0" + data[at : at + 1], at + 1
            continue
        high, low = divmod(at - source - 1, 256)
        code = [(length - 2) << 5 | high] if length < 9 else [224 | high, length - 9]
        packed, at = packed + bytes([*code, low]), at + length
    return packed


def pcd(records, encoding, height=1, viewpoint="0 0 0 1 0 0 0"):
    """`records` is an array with named fields."""
    columns = [records[name].reshape(len(records), -1) for name in records.dtype.names]
    header = (
        f"VERSION 0.7\nFIELDS {' '.join(records.dtype.names)}\n"
        f"SIZE {' '.join(str(c.itemsize) for c in columns)}\n"
        f"TYPE {' '.join(c.dtype.kind.upper() for c in columns)}\n"
        f"COUNT {' '.join(str(c.shape[1]) for c in columns)}\n"
        f"WIDTH {len(records) // height}\nHEIGHT {height}\nVIEWPOINT {viewpoint}\n"
        f"POINTS {len(records)}\nDATA {encoding}\n"
    ).encode()
    if encoding == "binary":
        return header + records.tobytes()
    if encoding == "ascii":
        rows = ([v for c in columns for v in c[row].tolist()] for row in range(len(records)))
        return header + "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()
    plain = b"".join(column.tobytes() for column in columns)
    packed = lzf(plain)
    return header + struct.pack("<II", len(packed), len(plain)) + packed


def pcd_records():
    layout = [("x", "<f4"), ("y", "<f4"), ("z", "<f8"), ("rgba", "<u4"), ("_", "u1", 2)]
    records = np.zeros(4, [*layout, ("ring", "<i2"), ("histogram", "<f4", 3)])
    records["x"], records["y"], records["z"] = np.transpose(POINTS)
    records["rgba"], records["ring"] = 0x80102030, [-1, 2, 3, 4]
    records["histogram"] = np.arange(12).reshape(4, 3)
    return records
