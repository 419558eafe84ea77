"""Text with blanks in it, which a kernel fills with numbers."""

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.kernels import decimals

BLANK = chr(decimals.BLANK)


class Template:
    """Each BLANK in the text takes the next number, row by row.

    >>> Template(f"from {BLANK} to {BLANK}").filled(np.array([[388.0, 470.25]]))
    'from 388.0 to 470.25'
    """

    def __init__(self, text: str) -> None:
        self._text, self._blanks = np.frombuffer(bytearray(text.encode()), np.uint8), text.count(BLANK)
        self._room = bytearray(len(self._text) + self._blanks * decimals.LONGEST)
        self._out = np.frombuffer(self._room, np.uint8)

    def filled(self, numbers: Doubles2) -> str:
        if numbers.size != self._blanks or (length := decimals.fill_in(self._text, numbers, self._out)) < 0:
            raise ValueError(f"{self._blanks} numbers from 0 to {decimals.LARGEST:g} are needed")
        return self._room[:length].decode()
