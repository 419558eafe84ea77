"""Numbers as decimal text. Python takes longer to print a forecast than the trees take to correct it."""

import numpy as np

from kerbcast.arrays import Bytes, Doubles2
from kerbcast.compiler.binding import inner, kernel

BLANK = 0  # the byte that marks a number's place in a template
LARGEST = 1e9
LONGEST = len("1000000000.000")
_ZERO, _POINT = ord("0"), ord(".")


@inner
def _write(thousandths: int, out: Bytes, at: int) -> int:
    """As Python prints it: with at least one decimal, and no zeros after that. Returns where the text ends."""
    whole, digits = thousandths // 1000, 1
    while whole >= 10:
        whole, digits = whole // 10, digits + 1
    end, rest = at + digits + 4, thousandths
    for place in range(end - 1, at - 1, -1):
        if place == at + digits:
            out[place] = _POINT
        else:
            out[place], rest = _ZERO + rest % 10, rest // 10
    return end - (thousandths % 10 == 0) - (thousandths % 100 == 0)


@kernel
def fill_in(template: Bytes, numbers: Doubles2, out: Bytes) -> int:
    """Copy a template, with the numbers, row by row and to three decimals, in place of its blanks.

    Returns the text's length, or -1 if a number is not from 0 to LARGEST. ``out`` needs room for LONGEST a number.
    """
    at = row = column = 0
    for byte in template:
        if byte != BLANK:
            out[at] = byte
            at += 1
            continue
        if not 0 <= numbers[row, column] <= LARGEST:
            return -1
        at = _write(int(np.rint(numbers[row, column] * 1000)), out, at)
        row, column = (row, column + 1) if column + 1 < numbers.shape[1] else (row + 1, 0)
    return at
