"""The container of bundles and saved states: a zip of a JSON manifest and little-endian arrays, in named parts.

Every getter of a part checks type, shape and range, because numba checks no bounds.
"""

import hashlib
import io
import json
import math
import re
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kerbcast.errors import BundleError, brief

LARGE = 1e12

MANIFEST = "manifest.json"
MAX_FILE_BYTES = 8_000_000
MAX_UNPACKED_BYTES = 32_000_000
MAX_MANIFEST_BYTES = 1_000_000
MAX_MEMBERS = 512
_DTYPES = ("|u1", "<u2", "<i2", "<i4", "<i8", "<f4", "<f8")
_MEMBER_NAME = re.compile(r"[a-z0-9_.-]{1,60}/[a-z0-9_]{1,40}\.(bin|onnx)")


@dataclass
class Part:
    """Named settings and arrays. ``name`` is only for error messages."""

    settings: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    name: str = "part"

    def fault(self, key: str, problem: str) -> BundleError:
        return BundleError(f"{self.name}.{key} {problem}")

    def number(self, key: str, low: float = -LARGE, high: float = LARGE) -> float:
        value = self.settings.get(key)
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise self.fault(key, f"must be a number from {low:g} to {high:g}, not {brief(value)}")
        return float(value)

    def integer(self, key: str, low: int, high: int) -> int:
        value = self.number(key, low, high)
        if not value.is_integer():
            raise self.fault(key, f"must be a whole number, not {value}")
        return int(value)

    def flag(self, key: str) -> bool:
        value = self.settings.get(key)
        if not isinstance(value, bool):
            raise self.fault(key, f"must be true or false, not {brief(value)}")
        return value

    def text(self, key: str, choices: Collection[str] | None = None) -> str:
        value = self.settings.get(key)
        if not isinstance(value, str) or len(value) > 500 or (choices is not None and value not in choices):
            wanted = f"one of {', '.join(choices)}" if choices else "short text"
            raise self.fault(key, f"must be {wanted}, not {brief(value)}")
        return value

    def array(
        self,
        key: str,
        dtype: DTypeLike,
        shape: tuple[int | range, ...],
        low: float = -LARGE,
        high: float = LARGE,
        *,
        gaps: bool = False,
    ) -> NDArray[Any]:
        """A checked, writable copy as ``dtype``. NaN passes only with ``gaps``."""
        found = self.arrays.get(key)
        if found is None:
            raise self.fault(key, "is missing")
        sizes = [size if isinstance(size, range) else (size,) for size in shape]
        if found.ndim != len(shape) or any(n not in allowed for n, allowed in zip(found.shape, sizes, strict=True)):
            raise self.fault(key, f"has shape {found.shape}, not {shape}")
        if np.dtype(dtype).kind != "f" and found.dtype.kind == "f":
            raise self.fault(key, "must hold whole numbers")
        inside = (found >= low) & (found <= high)
        if not np.all(inside | np.isnan(found) if gaps else inside):
            raise self.fault(key, f"has a value out of range ({low:g} to {high:g})")
        return np.array(found, dtype=dtype, order="C")


class Parts(dict[str, Part]):
    """Parts by name."""

    def __missing__(self, name: str) -> Part:
        raise BundleError(f"part {brief(name)} is missing")

    def under(self, prefix: str) -> "Parts":
        return Parts({name.removeprefix(prefix): part for name, part in self.items() if name.startswith(prefix)})

    def prefixed(self, prefix: str) -> "Parts":
        return Parts({prefix + name: part for name, part in self.items()})


def _member_name(part: str, key: str) -> str:
    return f"{part}/{key}.{'onnx' if key == 'graph' else 'bin'}"


def pack(kind: str, version: int, parts: Parts, is_compressed: bool = True) -> bytes:
    """The same parts give the same bytes: members are sorted and carry no dates."""
    members: dict[str, bytes] = {}
    listing: dict[str, Any] = {}
    for name, part in parts.items():
        arrays = {}
        for key, array in part.arrays.items():
            little = array.astype(array.dtype.newbyteorder("<"), copy=False)
            members[_member_name(name, key)] = content = little.tobytes()
            digest = hashlib.sha256(content).hexdigest()
            arrays[key] = {"dtype": little.dtype.str, "shape": array.shape, "sha256": digest}
        listing[name] = {"settings": part.settings, "arrays": arrays}
    manifest = json.dumps({"format": kind, "version": version, "parts": listing}, sort_keys=True, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in [(MANIFEST, manifest.encode()), *sorted(members.items())]:
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED if is_compressed else zipfile.ZIP_STORED, 9)
    return buffer.getvalue()


def unpack(kind: str, newest_version: int, content: bytes, most_bytes: int = MAX_FILE_BYTES) -> tuple[Parts, str]:
    """The parts, and the manifest's SHA-256, which covers every member."""
    if len(content) > most_bytes:
        raise BundleError(f"is larger than the limit of {most_bytes:,} bytes")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_listing(archive.infolist())
            text = _read(archive, MANIFEST)
            manifest = json.loads(text, parse_constant=_refuse_constant)
            if manifest["format"] != kind:
                raise BundleError(f"is not a {kind}")
            if manifest["version"] not in range(1, newest_version + 1):
                raise BundleError(
                    f"has format version {brief(manifest['version'])}, and this release reads up to "
                    f"{newest_version}; upgrade kerbcast"
                )
            parts = Parts()
            for name, listed in manifest["parts"].items():
                arrays = {key: _array(archive, name, key, facts) for key, facts in listed["arrays"].items()}
                parts[name] = Part(dict(listed["settings"]), arrays, name)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise BundleError(f"is damaged or is not a {kind} ({brief(str(error), 90)})") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise BundleError(f"has a damaged manifest ({brief(str(error), 90)})") from None
    return parts, hashlib.sha256(text).hexdigest()


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


def _check_listing(entries: list[zipfile.ZipInfo]) -> None:
    if len(entries) > MAX_MEMBERS or sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise BundleError(f"unpacks past the limit of {MAX_MEMBERS} members and {MAX_UNPACKED_BYTES:,} bytes")
    if len({entry.filename for entry in entries}) < len(entries):
        raise BundleError("holds two members of one name")
    for entry in entries:
        if entry.filename == MANIFEST:
            if entry.file_size > MAX_MANIFEST_BYTES:
                raise BundleError(f"has a manifest past the limit of {MAX_MANIFEST_BYTES:,} bytes")
        elif not _MEMBER_NAME.fullmatch(entry.filename) or entry.filename.startswith("."):
            raise BundleError(f"has a member with the forbidden name {brief(entry.filename)}")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BundleError(f"member {entry.filename} is neither stored nor deflated")


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    # Asking for a size keeps zlib from inflating more than the listing admitted to.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(archive: zipfile.ZipFile, part: str, key: str, facts: dict[str, Any]) -> NDArray[Any]:
    name = _member_name(part, key)
    content = _read(archive, name)
    if hashlib.sha256(content).hexdigest() != facts["sha256"]:
        raise BundleError(f"member {name} fails its checksum")
    shape = [int(size) for size in facts["shape"][:8]]
    if facts["dtype"] not in _DTYPES or math.prod(shape) * np.dtype(facts["dtype"]).itemsize != len(content):
        raise BundleError(f"member {name} is not the array that the manifest describes")
    return np.frombuffer(content, facts["dtype"]).reshape(shape)
