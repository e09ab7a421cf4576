"""The kernel that turns text into numbers, rounded exactly as ``float`` rounds them.

Clinger's fast path (1990), and otherwise a double-double product (Dekker, 1971).
"""

from fractions import Fraction

import numpy as np

from robustcv.jit import kernel

# What `scan` saw besides plain numbers, as bits.
POINT, COMMA, SURE_COMMA, LONG_INTEGER = 1, 2, 4, 8
_MAX_POWER = 64  # powers of ten, each way, that the kernel handles itself
_EXACT = [Fraction(10) ** power for power in range(-_MAX_POWER, _MAX_POWER + 1)]
_HIGH = np.array([float(ten) for ten in _EXACT])
_LOW = np.array([float(ten - Fraction(float(ten))) for ten in _EXACT])


@kernel
def _scaled(digits: int, power: int) -> float:
    """Return digits * 10**power, or NaN where 106 bits cannot tell which way it rounds."""
    if abs(power) > _MAX_POWER:
        return np.nan
    a, b = float(digits), _HIGH[_MAX_POWER + power]
    a_high, b_high = a * 134217729.0, b * 134217729.0  # Dekker's exact product
    a_high, b_high = a_high - (a_high - a), b_high - (b_high - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    rest = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    rest += a * _LOW[_MAX_POWER + power] + float(digits - int(a)) * b
    doubt = product * (1.1e-17 if digits >= 10**17 else 1e-29)  # digits past 18 were dropped
    value = product + (rest - doubt)
    return value if value == product + (rest + doubt) else np.nan


@kernel
def scan(
    text: np.ndarray, separator: int, values: np.ndarray, counts: np.ndarray, hard: np.ndarray
) -> tuple[int, int, int, int]:
    """Parse the words of `text`, which must end with a line break, into `values`.

    Words end at white space and at `separator`. `counts` gets the number of words on each line.
    A word that is left to Python gets a row of `hard`: its index, start and end.
    Returns how many values, lines and hard words there are, and what was seen.
    """
    at = np.uint64(0)  # unsigned, so that indexing has no test for negatives
    one = np.uint64(1)
    words = lines = hards = seen = line_start = 0
    while at < len(text):
        byte = text[at]
        if (byte <= 32 and byte != 0) or byte == separator:
            at += one
            if byte == 10 or (byte == 13 and (at == len(text) or text[at] != 10)):
                counts[lines] = words - line_start
                lines, line_start = lines + 1, words
            continue
        start, negative = at, byte == 45
        if negative or byte == 43:
            at += one
        digits = power = whole = decimals = 0
        while 48 <= text[at] <= 57:
            if digits < 10**17:
                digits = digits * 10 + (text[at] - 48)
            else:
                power += 1
            at, whole = at + one, whole + 1
        byte = text[at]
        if byte == 46 or (byte == 44 and separator != 44):
            groupable = 0 < digits < 1000
            at += one
            while 48 <= text[at] <= 57:
                if digits < 10**17:
                    digits, power = digits * 10 + (text[at] - 48), power - 1
                at, decimals = at + one, decimals + 1
            seen |= POINT if byte == 46 else COMMA if groupable and decimals == 3 else SURE_COMMA
        elif digits > 2**53:
            seen |= LONG_INTEGER
        valid = whole + decimals > 0
        if valid and text[at] | 32 == 101:
            at += one
            sign, exponent = -1 if text[at] == 45 else 1, 0
            if text[at] == 45 or text[at] == 43:
                at += one
            valid = 48 <= text[at] <= 57
            while 48 <= text[at] <= 57:
                exponent = min(exponent * 10 + (text[at] - 48), 1 << 40)
                at += one
            power += sign * exponent
        if power == 0 and digits <= 2**53:
            value = float(digits)
        elif -22 <= power < 0 and digits <= 2**53:  # both are exact, so one rounding
            value = digits / _HIGH[_MAX_POWER - power]
        else:
            value = _scaled(digits, power)
            valid = valid and value == value
        if byte | 32 == 110 and whole == 0 and text[at + one] | 32 == 97:  # "nan"
            valid, value = text[at + one + one] | 32 == 110, np.nan
            at += np.uint64(3 if valid else 0)
        while (text[at] > 32 or text[at] == 0) and text[at] != separator:
            at, valid = at + one, False
        if not valid:
            hard[hards, 0], hard[hards, 1], hard[hards, 2] = words, start, at
            hards += 1
        values[words] = -value if negative else value
        words += 1
    return words, lines, hards, seen
