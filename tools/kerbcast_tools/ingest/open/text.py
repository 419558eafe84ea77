"""Text in any encoding and with any line end, as blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Iterator
from typing import IO

from kerbcast.errors import UsageError, brief
from kerbcast_tools.ingest.hints import FileError, Hints, QuestionError
from kerbcast_tools.ingest.open.code_pages import code_page

BLOCK_BYTES = 1 << 24
MAX_LINE_BYTES = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r\x0c\x1a"))


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:400:2], head[1:400:2]
    if len(odd) > 3 and odd.count(0) > 0.7 * len(odd) and not even.count(0):
        return "utf-16-le"
    return "utf-16-be" if len(odd) > 3 and even.count(0) > 0.7 * len(even) and not odd.count(0) else None


class Decoder:
    """``encoding`` is known once the blocks have been read."""

    def __init__(self, hints: Hints) -> None:
        encoding, self._zone = hints.encoding, hints.timezone
        try:
            self.encoding = encoding and codecs.lookup(encoding).name
            b"a".decode(self.encoding or "ascii", "replace")
        except LookupError:
            raise UsageError(f"--encoding {brief(encoding)} is not a known text encoding") from None

    def blocks(self, stream: IO[bytes], longest_line: float = MAX_LINE_BYTES) -> Iterator[bytes]:
        """Each ends at the end of a row. Only the last may lack its newline."""
        rest = b""
        for chunk in self._chunks(stream):
            if (end := chunk.rfind(b"\n") + 1) and not any(mark in rest or mark in chunk for mark in b'\r"\0'):
                yield rest + memoryview(chunk)[:end]  # the usual case, with one copy rather than two
                rest = chunk[end:]
                continue
            block = rest + chunk
            if b"\r" in block:
                held = block.endswith(b"\r")  # its \n may open the next chunk
                block = (
                    block[: len(block) - held].replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                )
                block += b"\r" * held
            end = block.rfind(b"\n") + 1
            if b'"' in block and block.count(b'"', 0, end) % 2:
                end = _outside_quotes(block, end)
            if len(block) - end > longest_line:
                raise FileError(f"has a line longer than {longest_line:,} bytes, so it is not a table")
            if block.find(b"\0", 0, end) >= 0:
                raise FileError("holds zero bytes, so it is damaged or is not text")
            rest = block[end:]
            if end:
                yield block[:end]
        if rest := rest.rstrip(b"\x1a\0").replace(b"\r", b"\n"):
            yield rest

    def _chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        chunk = stream.read(BLOCK_BYTES)
        self.encoding = _marked_encoding(chunk) or self.encoding
        sample = chunk[:4096]
        if not self.encoding and len(sample.translate(None, _CONTROLS)) < 0.97 * len(sample) - 1:
            raise FileError("is binary, not text; save it as CSV, xlsx or Parquet")
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()
        while chunk:
            if self.encoding or not chunk.isascii():
                try:
                    chunk = decoder.decode(chunk).encode()
                except UnicodeError as error:
                    if self.encoding:
                        cause = getattr(error, "reason", error)
                        cause, remedy = f"is not all {self.encoding} ({cause})", "name its encoding with --encoding"
                        raise QuestionError(cause, remedy, "save it as UTF-8") from None
                    self.encoding = code_page(chunk, self._zone)
                    decoder = codecs.getincrementaldecoder(self.encoding)()
                    continue
                self.encoding = self.encoding or "utf-8"
            yield chunk
            chunk = stream.read(BLOCK_BYTES)


def _outside_quotes(block: bytes, end: int) -> int:
    """Step back to the start of a row whose quoted cell runs over lines. A stray quote leaves ``end`` as it is."""
    at = end
    for _ in range(50):
        at = block.rfind(b"\n", 0, max(at - 1, 0)) + 1
        if at and block.count(b'"', at, end) % 2:
            return at
    return end
