"""The form in which a forecaster is saved. It does not hold the reading log. See docs/formats.md."""

import json
from typing import Any, NamedTuple

import numpy as np

from kerbcast.bundle import archive
from kerbcast.bundle.part import Part, Parts

FORMAT, VERSION = "kerbcast state", 3


class Snapshot(NamedTuple):
    """A saved forecaster, unpacked."""

    series: Part  # its bundle's id, ``seq`` and the detector's state
    progress: dict[str, Any]  # the intake and the timeline: small, nested and of no fixed shape, so one JSON text
    checkpoints: Part
    learned: Parts

    def pack(self) -> bytes:
        """As a zip like a bundle's."""
        text = np.frombuffer(json.dumps(self.progress).encode(), np.uint8)
        parts = Parts(series=Part(self.series.settings, {"progress": text}), checkpoints=self.checkpoints)
        return archive.pack(FORMAT, VERSION, Parts(parts | self.learned.prefixed("now.")), compression=1)

    @classmethod
    def unpack(cls, content: bytes) -> "Snapshot":
        """Of this release's version."""
        return cls.of(archive.unpack(FORMAT, VERSION, content)[0])

    @classmethod
    def of(cls, parts: Parts) -> "Snapshot":
        """From the parts of a zip of version 2 or later."""
        text = parts["series"].array("progress", np.uint8, (range(2**31),)).tobytes()
        return cls(parts["series"], json.loads(text), parts["checkpoints"], parts.under("now."))
