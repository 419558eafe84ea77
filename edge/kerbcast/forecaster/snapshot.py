"""The form in which a forecaster is saved. It does not hold the reading log. See docs/formats.md."""

import json
from typing import Any, NamedTuple

import numpy as np

from kerbcast.bundle import archive
from kerbcast.bundle.part import Part, Parts
from kerbcast.saving import as_json

FORMAT, VERSION = "kerbcast state", 4


class Snapshot(NamedTuple):
    """A saved forecaster, unpacked."""

    state: dict[str, Any]  # its bundle's id, and the states of its detector, model and publisher
    arrays: Parts  # the bank, the stack and the checkpoints, in the form that they have in a bundle

    def pack(self) -> bytes:
        """As a zip like a bundle's. Compressing it would save a third of its size, and take three times as long."""
        text = Part({}, {"json": np.frombuffer(as_json(self.state), np.uint8)})
        return archive.pack(FORMAT, VERSION, Parts(self.arrays, state=text), is_compressed=False)

    @classmethod
    def of(cls, parts: Parts) -> "Snapshot":
        """From the parts of a zip of this version."""
        return cls(json.loads(parts["state"].array("json", np.uint8, (range(2**31),)).tobytes()), parts)
