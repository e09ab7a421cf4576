import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from robustcv import InputError
from robustcv.clouds.formats.numbers import read_numbers


def assert_same_as_python(words):
    values = read_numbers(" \n".join(words).encode(), 0).values
    assert values.tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize("style", ["{!r}", "{:.18e}", "{:.6f}", "{:.16g}", "{:+.25E}", "{:.0f}"])
def test_rounding_is_exact(style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-70, 70, 20_000)
    assert_same_as_python([style.format(value) for value in values.tolist()])


def test_halfway_and_extreme_values():
    ties = [str(2**53 + 1), str(2**54 + 2), "9007199254740993.0000000001", "1e23", "8.5e22"]
    assert_same_as_python(
        [*ties, "5e-324", "1e999", "-0", "0e99", ".5", "5.", "0." + "0" * 400 + "1e400"]
    )


@given(
    st.lists(
        st.tuples(st.integers(-(10**24), 10**24), st.integers(0, 10**24), st.integers(-99, 99))
    )
)
def test_any_decimal(parts):
    assert_same_as_python([f"{whole}.{fraction}e{power}" for whole, fraction, power in parts])


def test_the_spellings_of_other_languages():
    values = read_numbers(b"NaN -nan -nan(ind) 1.#QNAN -1.#INF00 +inf 1.5D+02 2,5", 0).values
    assert_array_equal(values, [np.nan] * 4 + [-np.inf, np.inf, 150, 2.5])


@pytest.mark.parametrize(
    "word", ["-", ".", "1e", "1e+", "1.2.3", "1-2", "na", "nano", "0x1", "1_0", "1\0"]
)
def test_a_bad_word_is_named_with_its_line_in_a_later_block(word):
    with pytest.raises(InputError, match=r"line 100001: .* is not a number"):
        read_numbers(b"1 2 3\r\n" * 100_000 + word.encode(), 0)


def test_lines_are_counted_with_any_ending():
    assert read_numbers(b"1 2\r\n\r\n3\r4 5 6\n7", 0).counts.tolist() == [2, 0, 1, 3, 1]
