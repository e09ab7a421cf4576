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


# A tetrahedron, whose triangles meet their corners in the order of the points.
CORNERS = np.array([[0, 0, 0], [1.5, 0, 0], [0, 2.25, 0], [0, 0, -3]])
TRIANGLES = np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]])
# A quarter turn about z, and a shift.
POSE = np.array([[0, -1, 0, 10], [1, 0, 0, 20], [0, 0, 1, 30.5], [0, 0, 0, 1]])


def stl(triangles, binary, title=b"solid part"):
    if binary:
        records = (struct.pack("<12fH", 0, 0, 0, *corners.ravel(), 0) for corners in triangles)
        return title.ljust(80) + struct.pack("<I", len(triangles)) + b"".join(records)
    lines = [title.decode()]
    for corners in triangles.tolist():
        vertices = ["    vertex {!r} {!r} {!r}".format(*corner) for corner in corners]
        lines += [" facet normal 0 0 0", "  outer loop", *vertices, "  endloop", " endfacet"]
    return "\n".join([*lines, "endsolid part\n"]).encode()


def obj(points, faces, corner="{}"):
    lines = ["v " + " ".join(map(repr, point)) for point in np.asarray(points).tolist()]
    lines += ["f " + " ".join(corner.format(index + 1) for index in face) for face in faces]
    return ("\n".join(lines) + "\n").encode()


def ptx(rows, pose=POSE):
    lines = [[len(rows)], [1], pose[:3, 3], *pose[:3, :3].T, *pose.T, *rows]
    return "".join(" ".join(f"{value:.17g}" for value in line) + "\n" for line in lines).encode()


def e57(path, scans):
    """Write scans, each a dict of fields and a pose as (quaternion, position) or None."""
    from pye57 import E57, libe57

    with E57(str(path), "w") as writer:
        file = writer.image_file
        for number, (columns, pose) in enumerate(scans):
            scan, prototype = libe57.StructureNode(file), libe57.StructureNode(file)
            scan.set("name", libe57.StringNode(file, f"station {number}"))
            if pose:
                scan.set("pose", both := libe57.StructureNode(file))
                for name, axes, values in zip(("rotation", "translation"), ("wxyz", "xyz"), pose):
                    both.set(name, node := libe57.StructureNode(file))
                    for axis, value in reversed(list(zip(axes, values))):  # any order is valid
                        node.set(axis, libe57.FloatNode(file, float(value)))
            arrays = {name: np.array(values, float) for name, values in columns.items()}
            for name, values in columns.items():
                top = np.iinfo(values.dtype).max if values.dtype.kind == "u" else None
                node = libe57.IntegerNode(file, 0, 0, top) if top else libe57.FloatNode(file, 0.0)
                prototype.set(name, node)
            points = libe57.CompressedVectorNode(file, prototype, libe57.VectorNode(file, True))
            scan.set("points", points)
            writer.data3d.append(scan)
            buffers = libe57.VectorSourceDestBuffer()
            for name, array in arrays.items():
                buffers.append(libe57.SourceDestBuffer(file, name, array, len(array), True, True))
            records = points.writer(buffers)
            records.write(len(array))
            records.close()
    return path.read_bytes()


def cartesian(points):
    return dict(zip(("cartesianX", "cartesianY", "cartesianZ"), np.asarray(points, float).T))


def e57_with_xml(data, change):
    """Return an E57 file whose XML went through `change`, with every page's CRC-32C right."""
    table = list(range(256))
    for _ in range(8):
        table = [entry >> 1 ^ 0x82F63B78 * (entry & 1) for entry in table]
    logical = b"".join(data[at : at + 1020] for at in range(0, len(data), 1024))
    place, size = struct.unpack("<QQ", data[24:40])
    start = place - place // 1024 * 4
    xml = change(logical[start : start + size])
    pages = -(-(start + len(xml)) // 1020)
    logical = logical[:16] + struct.pack("<QQQ", 1024 * pages, place, len(xml)) + logical[40:start]
    logical, out = (logical + xml).ljust(1020 * pages, b"\0"), b""
    for at in range(0, len(logical), 1020):
        crc = 0xFFFFFFFF
        for byte in logical[at : at + 1020]:
            crc = table[(crc ^ byte) & 255] ^ crc >> 8
        out += logical[at : at + 1020] + struct.pack(">I", crc ^ 0xFFFFFFFF)
    return out
