"""Opening the files: folders, globs, gzip and zip, and the text in them as blocks of whole UTF-8 lines."""

import glob
import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import webencodings
from chardetng_py import EncodingDetector

from kerbcast.errors import Flag, KerbcastError
from kerbcast.files import codec_named
from kerbcast_tools.ingest.hints import FileError, Hints

SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".gz",
    ".zip",
    ".xls",
    ".xlsx",
    ".xlsm",
    ".parquet",
    ".jsonl",
    ".ndjson",
    ".vol",
)
MAX_RATIO = 200  # real exports compress some 3 to 30 times
MAX_NESTED_BYTES = 300_000_000
MAX_MEMBERS = 50_000
_SMALL_BYTES = 8_000_000
_MAX_DEPTH = 3
DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError)

BLOCK_BYTES = 1 << 24
MAX_LINE_BYTES = 1 << 22
_SAMPLE_LINES = 1000  # that are not ASCII. The detector is slow, and more would not change its answer.


def _is_data(name: PurePosixPath | Path) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in name.parts)
    return name.suffix.lower() in SUFFIXES and not hidden and not name.name.lower().startswith(("readme", "licen"))


def find_files(patterns: list[str]) -> list[Path]:
    """In the order given, and by name within a folder or glob."""
    files: dict[Path, Path] = {}
    for pattern in patterns:
        paths = [Path(pattern)] if Path(pattern).exists() else sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207
        if not paths:
            raise KerbcastError(f"{pattern}: no such file or folder")
        for path in paths:
            inside = (
                sorted(p for p in path.rglob("*") if p.is_file() and _is_data(p.relative_to(path)))
                if path.is_dir()
                else [path]
            )
            if not inside:
                raise KerbcastError(f"{path}: the folder holds no {', '.join(SUFFIXES)} file")
            for file in inside:
                files.setdefault(file.resolve(), file)
    return list(files.values())


def check_ratio(unpacked: int, packed: int) -> None:
    if unpacked > max(_SMALL_BYTES, MAX_RATIO * packed):
        raise FileError(
            f"unpacks to more than {MAX_RATIO} times its size, which is the limit; unpack it first if it is real"
        )


class _Metered(io.RawIOBase):
    """A gzip stream that stops as soon as it has grown suspiciously."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._stream = packed, gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer)
        check_ratio(self._stream.tell(), self._packed.tell())
        return count


@dataclass(frozen=True)
class Source:
    """One table's bytes, which can be opened again and again."""

    name: str
    stem: str  # the station, where the table names none
    open: Callable[[], Any]  # a context manager that gives a binary stream
    path: Path | None = None  # if it is a file of its own

    def head(self) -> bytes:
        with self.open() as stream:
            return cast(bytes, stream.read(4096))

    def seekable(self) -> Path | bytes:
        if self.path:
            return self.path
        with self.open() as stream:
            content: bytes = stream.read(MAX_NESTED_BYTES + 1)
        if len(content) > MAX_NESTED_BYTES:
            raise FileError(f"is packed inside another file and is over {MAX_NESTED_BYTES:,} bytes; unpack it first")
        return content

    def archive(self) -> zipfile.ZipFile:
        content = self.seekable()
        archive = zipfile.ZipFile(content if isinstance(content, Path) else io.BytesIO(content))
        size = content.stat().st_size if isinstance(content, Path) else len(content)
        check_ratio(sum(entry.file_size for entry in archive.infolist()), size)
        if len(archive.infolist()) > MAX_MEMBERS:
            raise FileError(f"holds more than {MAX_MEMBERS:,} files, which is the limit")
        if any(entry.flag_bits & 1 for entry in archive.infolist()):
            raise FileError("is encrypted; unpack it first")
        if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in archive.infolist()):
            raise FileError("is packed by a method other than deflate; unpack it first")
        return archive


def _stem(name: str) -> str:
    path = PurePosixPath(name)
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path.name


def file_source(path: Path) -> Source:
    if not path.is_file():  # a pipe can be read only once
        content = Source(str(path), "", lambda: path.open("rb")).seekable()
        return Source(str(path), _stem(path.name), lambda: io.BytesIO(cast(bytes, content)))
    return Source(str(path), _stem(path.name), lambda: path.open("rb"), path)


def unwrap(source: Source, depth: int = 0) -> list[Source]:
    """The tables inside a source, told by content rather than by name. A workbook counts as one."""
    head = source.head()
    if not head.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
        return [source]
    if depth == _MAX_DEPTH:
        raise FileError(f"is packed more than {_MAX_DEPTH} times over; unpack it first")
    if head.startswith(b"\x1f\x8b"):

        @contextmanager
        def gunzip() -> Iterator[IO[bytes]]:
            with source.open() as packed:
                yield io.BufferedReader(_Metered(packed))

        return unwrap(Source(source.name, source.stem, gunzip), depth + 1)
    archive = source.archive()
    if "xl/workbook.xml" in archive.namelist():
        archive.close()
        return [source]
    files = [name for name in archive.namelist() if not name.endswith("/")]
    # Members with no usual ending are tables too, if there is nothing else that the archive could be for.
    names = sorted(
        [name for name in files if _is_data(PurePosixPath(name))]
        or [name for name in files if _is_data(PurePosixPath(name + ".csv"))]
    )
    if not names:
        raise FileError("the archive holds no table")
    members = (Source(f"{source.name}/{name}", _stem(name), lambda name=name: archive.open(name)) for name in names)  # type: ignore[misc]
    return [table for member in members for table in unwrap(member, depth + 1)]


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
