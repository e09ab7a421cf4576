import numpy as np
import pytest
from scipy import io, sparse

from apps.reproduce.matrix_file import read_matrix
from robustcv import InputError

M = np.array([[1.5, -2, 3], [4, 5.25, 6], [7, 8, -1250.5]])
CSV = "1.5,-2,3\n4,5.25,6\n7,8,-1250.5\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
TEXTS = {
    "plain": CSV.encode(),
    "spaces": ("# a comment\n  " + CSV.replace(",", "   ")).encode(),
    "UCI": CSV.replace(",", ", ").replace("3\n", "3.\n").encode(),
    "UTF-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "decimal commas": ("Größen 2020\n\na;b;c\n" + GERMAN + ";;\n").encode("cp1252"),
    "thousands": GERMAN.replace("1250", "1.250").encode(),
    "typeset minus": CSV.replace("-", "−").encode(),
    "trailing commas": CSV.replace("\n", ",\n").encode(),
    "pandas": b",0,1,2\n0,1.5,-2,3\n1,4,5.25,6\n2,7,8,-1250.5\n",
    "pandas without an index": ("0,1,2\n" + CSV).encode(),
    "R": b'"","V1","V2","V3"\n"1",1.5,-2,3\n"2",4,5.25,6\n"3",7,8,-1250.5\n',
    "R table": b'"V1" "V2" "V3"\n"1" 1.5 -2 3\n"2" 4 5.25 6\n"3" 7 8 -1250.5\n',
    "indented title": (",Sales,\n" + CSV).replace(",", ";").encode(),
    "labels": b"name,a,b,c\nx,1.5,-2,3\ny,4,5.25,6\nz,7,8,-1250.5\n",
}
SAVERS = {
    "m.npy": lambda path: np.save(path, np.asfortranarray(M, ">f4")),
    "m.npz": lambda path: np.savez_compressed(path, data=M, labels=np.arange(3)),
    "m.mat": lambda path: io.savemat(path, {"data": M, "rank": 2}),
    "m.mtx": lambda path: io.mmwrite(path, sparse.coo_matrix(M)),
    "m.txt": lambda path: np.savetxt(path, M, header="a b c"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_however_it_was_saved(tmp_path, name):
    (tmp_path / "m.csv").write_bytes(TEXTS[name])
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.csv"), M)


@pytest.mark.parametrize("name", SAVERS)
def test_files_of_other_programs(tmp_path, name):
    SAVERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_matrix(tmp_path / name), M)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CSV[:-9].encode(), "line 3 has 2 values"),
        (CSV.replace("5.25", "").encode(), "line 2: a cell is empty"),
        (CSV.replace("1.5", "l.5").encode(), "line 1: 'l.5' is not a number"),
        (CSV.replace("5.25", "NaN").encode(), "row 2, column 2 is not a finite"),
        (b"1,2,3\n", "two rows"),
        (b"only words\n", "no line has two numbers"),
        (b"1,250;2\n3;4\n", "decimals or thousands"),
        (b"\x89PNG\r\n", "a PNG image"),
        (b"\x93NUMPY\x01", "cannot be read as a matrix"),
    ],
)
def test_faults_are_named(tmp_path, data, cause):
    (tmp_path / "bad.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"bad.csv: .*{cause}"):
        read_matrix(tmp_path / "bad.csv")


def test_a_choice_of_matrices_is_not_guessed(tmp_path):
    np.savez(tmp_path / "two.npz", train=M, test=M)
    with pytest.raises(InputError, match=r"2 matrices \(train, test\)"):
        read_matrix(tmp_path / "two.npz")
