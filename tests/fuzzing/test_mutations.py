import random
import re

import pytest

from tests.fuzzing.harness import attempt
from tests.fuzzing.seeds import seeds

WORDS = [b"0", b"-1", b"1e400", b"nan", b"9" * 25, b"4294967296", b"list", b"", b'"', b"\n", b","]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, kind = rng.randrange(len(data)), rng.randrange(4)
        if kind == 0:
            data[at] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
        elif kind == 1:
            data[at : at + rng.randrange(9)] = rng.randbytes(rng.randrange(1, 4))
        elif words := list(re.finditer(rb"[\w.]+", bytes(data))):
            word = rng.choice(words)
            data[word.start() : word.end()] = (
                rng.choice(WORDS) if kind == 2 else rng.choice(words)[0]
            )
    return bytes(data)


@pytest.mark.parametrize(
    "target", [pytest.param("clouds", marks=pytest.mark.slow), "poses", "intrinsics", "images"]
)
def test_any_input_gives_a_result_or_an_input_error(target, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("ROBUSTCV_MAX_PIXELS", "1e6")
    rng = random.Random(0)
    for seed in seeds(target):
        assert attempt(target, seed, tmp_path)
        for _ in range(100):
            attempt(target, mutate(seed[:-1], rng) + seed[-1:], tmp_path)
    assert capfd.readouterr() == ("", "")
