import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustcv import InputError
from robustcv.clouds.files import read_pose

POSE = np.array([[0, -1, 0, 1200.5], [1, 0, 0, -0.25], [0, 0, 1, 3], [0, 0, 0, 1]])
TEXT = "0 -1 0 1200.5\n1 0 0 -0.25\n0 0 1 3\n0 0 0 1\n"
CSV = TEXT.replace(" ", ",")


@pytest.fixture
def pose(tmp_path):
    def call(content):
        (tmp_path / "T.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_pose(tmp_path / "T.txt")

    return call


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        CSV,
        TEXT.replace(".", ","),
        TEXT.replace(" ", ";").replace(".", ",").replace("\n", ";\r\n;;;\r\n"),
        TEXT.replace(" ", "\t").encode("utf-16"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("-", "\u2212"),
        "Pose of scan 2 (Büro)\n\n# 1 2 3 4\nA B C D\n" + TEXT,
        ",0,1,2,3\n" + "".join(f"{n},{line}\n" for n, line in enumerate(CSV.split())),
        TEXT[:-8],
        TEXT.replace("\n", " "),
        TEXT[:-8].replace("\n", " "),
        "T = [" + CSV.strip().replace("\n", "; ") + "];",
        str(POSE),
        repr(POSE.astype(np.float32)),
        str(POSE.tolist()),
        np.array_repr(POSE, max_line_width=40),
        "%YAML:1.0\nT: !!opencv-matrix\n rows: 4\n data: [ " + CSV.replace("\n", ",\n")[:-2] + " ]",
        str(tuple(map(tuple, POSE.tolist()))),
        json.dumps(POSE.tolist(), indent=2),
        json.dumps({"format": 1, "matrix": POSE.tolist()}, indent=2).encode("utf-16"),
    ],
)
def test_however_it_was_saved(pose, content):
    assert_array_equal(pose(content), POSE)


def test_npy(tmp_path):
    np.save(tmp_path / "T.npy", POSE.astype(np.float32))
    assert_array_equal(read_pose(tmp_path / "T.npy"), POSE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 0 0\n0 1 0\n0 0 1\n", "line 1 has 3 numbers"),
        (TEXT * 2, "has 8 rows of 4"),
        (CSV.replace(".", ","), "line 1 has 5 numbers.*commas mark decimals"),
        (TEXT.replace("1200.5", "1,200").replace("-0.25", "2"), "decimals or thousands"),
        (CSV.replace("-0.25", "(0.25)"), "line 2: '\\(0.25\\)' is not a number"),
        (TEXT.replace("3", "nan"), "must be finite"),
        (str(POSE.T), "looks transposed"),
        (TEXT.replace("0 0 1 3", "0 0 0 3"), "singular"),
        ('{"format": 1, "cameras": []}', 'no "matrix"'),
        ('{"matrix": [[1, 0', "cut off"),
        ("ply\nformat ascii 1.0\n", "looks like a PLY"),
        ("hello", "holds no matrix"),
    ],
)
def test_a_fault_is_named(pose, content, message):
    with pytest.raises(InputError, match=rf"T\.txt: .*{message}"):
        pose(content)
