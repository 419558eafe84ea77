"""Text in any encoding and with any line end, as blocks of whole UTF-8 lines."""

import io
from collections.abc import Iterator
from functools import cache
from importlib import resources
from itertools import islice
from typing import IO, Any

import webencodings
from chardetng_py import EncodingDetector

from kerbcast.errors import Flag
from kerbcast.files import codec_named
from kerbcast_tools.ingest.hints import FileError, Hints

BLOCK_BYTES = 1 << 24
MAX_LINE_BYTES = 1 << 22
_SAMPLE_LINES = 1000  # that are not ASCII. The detector is slow, and more would not change its answer.


@cache
def _country_of(zone: str) -> bytes | None:
    """The code of the zone's country, such as ``b"cz"``. A few names are too little to tell a code page without it."""
    table = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8")
    return next((row[:2].lower().encode() for row in table.splitlines() if row.split("\t")[2:3] == [zone]), None)


class Decoder:
    """``encoding`` is known once the blocks have been read. It stays None for plain ASCII."""

    def __init__(self, hints: Hints) -> None:
        self._named, self._zone = codec_named(hints.encoding) if hints.encoding else None, hints.timezone
        self.encoding: str | None = None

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
                raise FileError(
                    "holds zero bytes, so it is damaged or is not text",
                    "; if it is UTF-16, name it with ",
                    Flag("encoding"),
                )
            rest = block[end:]
            if end:
                yield block[:end]
        if rest := rest.rstrip(b"\x1a\0").replace(b"\r", b"\n"):
            yield rest

    def _chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        """As UTF-8."""
        decoder = None
        while chunk := stream.read(BLOCK_BYTES):
            if decoder is None and chunk.isascii() and not self._named:
                yield chunk
                continue
            decoder = decoder or self._decoder_for(chunk)
            try:
                yield decoder.decode(chunk).encode()
            except UnicodeError as error:
                cause = f"is not text in {self.encoding} ({getattr(error, 'reason', error)})"
                raise FileError(f"{cause}; save it as UTF-8", ", or name it with ", Flag("encoding")) from None

    def _decoder_for(self, chunk: bytes) -> Any:
        """A byte-order mark goes before a named encoding, and that before the detector's guess."""
        if self._named and self._named.name == "utf-32":  # whose mark the library would take for UTF-16's
            self.encoding = self._named.name
            return self._named.incrementaldecoder()
        fallback = webencodings.Encoding(self._named.name, self._named) if self._named else self._guess(chunk)
        self.encoding = webencodings.decode(chunk[:4], fallback)[1].codec_info.name
        return webencodings.IncrementalDecoder(fallback, "strict")

    def _guess(self, chunk: bytes) -> str:
        detector = EncodingDetector()
        sample = islice((line for line in io.BytesIO(chunk) if not line.isascii()), _SAMPLE_LINES)
        detector.feed(b"".join(sample), last=False)
        return str(detector.guess(tld=_country_of(self._zone), allow_utf8=True)).replace("cp874", "windows-874")


def _outside_quotes(block: bytes, end: int) -> int:
    """Step back to the start of a row whose quoted cell runs over lines. A stray quote leaves ``end`` as it is."""
    at = end
    for _ in range(50):
        at = block.rfind(b"\n", 0, max(at - 1, 0)) + 1
        if at and block.count(b'"', at, end) % 2:
            return at
    return end
