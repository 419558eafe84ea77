"""A starter as a file: for each variable, trees that travel between roads and the settings to begin with."""

import hashlib
import math
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle import archive, bundle_bytes
from kerbcast.bundle.archive import Part, Parts
from kerbcast.errors import BundleError
from kerbcast.methods.trees import check_probes, graph_of
from kerbcast.variables import VARIABLES

FORMAT, VERSION = "kerbcast starter", 1
FILE_NAME = "starter.kcs"
LEVEL = 0.95  # of the band that its trees give
LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999])
RIDGE_WEIGHTS, SPREAD_WEIGHTS = 8, 4


@dataclass(frozen=True)
class Starter:
    """One variable's part of a starter file.

    ``cells`` lists pairs of interval and horizon, in seconds. ``ridge`` and ``spreads`` have a row of weights for each.
    ``gains`` has, for each of LEVELS, what the half-widths are multiplied by.
    """

    part: Part

    @property
    def id(self) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for _, array in sorted(self.part.arrays.items()))).hexdigest()[
            :8
        ]

    @property
    def credits(self) -> list[str]:
        """Who published the data that it was fitted on."""
        found = self.part.settings.get("credits")
        return list(map(str, found)) if isinstance(found, list) else []

    def crediting(self, credits: list[str]) -> "Starter":
        """The same with these credits, each once."""
        unique = [credit for credit in dict.fromkeys(credits) if credit]
        return Starter(Part(self.part.settings | {"credits": unique}, self.part.arrays))

    @property
    def scored_graph(self) -> bytes:
        """A fleet's trees as they were before they took in the rows that its bundles are scored on."""
        return graph_of(Part({}, {"graph": self.part.arrays.get("scored_graph", self.part.arrays["graph"])}))

    def weights(self, name: str, interval_s: int, horizons_s: tuple[int, ...]) -> Doubles2:
        """For each horizon, a mean of the cells' weights that leans heavily to the nearest."""
        cells, wanted = np.log(self.part.arrays["cells"]), np.log([(interval_s, horizon) for horizon in horizons_s])
        nearness = 1 / (((wanted[:, None] - cells) ** 2).sum(axis=2) + 0.05) ** 2
        weights: Doubles2 = nearness @ self.part.arrays[name] / nearness.sum(axis=1, keepdims=True)
        return weights.round(6)

    def gain(self, level: float) -> float:
        return float(np.interp(-math.log(1 - level), -np.log(1 - LEVELS), self.part.arrays["gains"]))

    def bundle_part(self, point_share: float, band_share: float, level: float) -> Part:
        arrays = {name: self.part.arrays[name] for name in ("graph", "probes")}
        arrays["share"] = np.array([point_share, band_share, band_share], np.float32)
        arrays["gain"] = np.array([1, self.gain(level), self.gain(level)], np.float32)
        return Part({"id": self.id, "credits": self.credits}, arrays)


Starters = dict[str, Starter]
"""By variable."""


def write_starters(starters: Starters) -> bytes:
    return archive.pack(FORMAT, VERSION, Parts({variable: starter.part for variable, starter in starters.items()}))


def read_starters(content: bytes, name: str) -> Starters:
    """Checked as a bundle is: checksums, shapes, ranges, a graph of plain trees, and recorded outputs."""
    try:
        parts, _ = archive.unpack(FORMAT, VERSION, content)
        for variable, part in parts.items():
            if variable not in VARIABLES:
                raise BundleError("has a part that is not for a variable")
            cells = len(part.array("cells", np.float64, (range(1, 1000), 2), 1, 86_400))
            for key, width in (("ridge", RIDGE_WEIGHTS), ("spreads", SPREAD_WEIGHTS)):
                part.array(key, np.float64, (cells, width), -100 * (key == "ridge"), 100)
            part.array("gains", np.float64, LEVELS.shape, 0, 100)
            check_probes(part)
    except BundleError as error:
        raise BundleError(f"{name}: {error}") from None
    return {variable: Starter(part) for variable, part in parts.items()}


@cache
def packaged_starters() -> Starters:
    """Only their checksums are checked here. A starter's trees are read and tried when a series first uses them."""
    parts, _ = archive.unpack(FORMAT, VERSION, resources.files(__package__).joinpath(FILE_NAME).read_bytes())
    return {variable: Starter(part) for variable, part in parts.items()}


def load_starters(path: Path | None) -> Starters:
    """Those of a file, and the packaged ones for any variable that it lacks."""
    return packaged_starters() | (read_starters(bundle_bytes(path), str(path)) if path else {})
