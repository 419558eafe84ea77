"""What to build: a model with its options, written ``name:key=value,key=value``, and the build's other settings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from kerbcast.bundle.day_names import Event
from kerbcast.bundle.limit import Limit
from kerbcast.errors import Flag, UsageError, brief
from kerbcast.kernels.trajectories import DISTANCES, OUTLIER_RULES, WEIGHTINGS

INTERVALS = ("calibrated", "st", "st-s", "st-h", "hs", "hs-s", "mdst", "mdst-s")
AUTO_PARTS = ("neighbours", "local-regression", "lokrr", "ridge", "trees", "band-trees", "starter")
_SWITCH = {"true": True, "yes": True, "false": False, "no": False}


class Option(NamedTuple):
    """One option of a model: its default, whose type is the option's, and its range or choices."""

    default: Any
    low: float = 0
    high: float = 0
    choices: tuple[str, ...] = ()

    def read(self, key: str, text: str) -> Any:
        if isinstance(self.default, bool):
            if text in _SWITCH:
                return _SWITCH[text]
            wanted = "true or false"
        elif isinstance(self.default, tuple):
            if set(text.split("+")) <= set(self.choices):
                return tuple(sorted(set(text.split("+"))))
            wanted = f"any of {', '.join(self.choices)}, joined by +"
        elif self.choices:
            if text in self.choices:
                return text
            wanted = f"one of {', '.join(self.choices)}"
        else:
            try:
                if self.low <= (number := type(self.default)(text)) <= self.high:
                    return number
            except ValueError:
                pass
            wanted = f"a {'whole ' * isinstance(self.default, int)}number from {self.low:g} to {self.high:g}"
        raise UsageError(Flag("model"), f" option {key} must be {wanted}, not {brief(text)}")


_COMMON = {"intervals": Option("calibrated", choices=INTERVALS), "quantise": Option(True)}
_GBRT = {"window": Option(24, 1, 48), "trees": Option(150, 1, 400)}
_GBRT_NN = _GBRT | {"neighbours": Option(1, 1, 8)}
MODELS: dict[str, dict[str, Option]] = {
    "auto": {"without": Option((), choices=AUTO_PARTS), "matrix_profile": Option(False)},
    "knn": {
        "lags": Option(0, 0, 48),
        "k": Option(10, 1, 400),
        "span": Option(0.2, 0, 0.5),
        "exponent": Option(2.0, 0, 20),
        "distance": Option("weighted", choices=("weighted", "correlation")),
    },
    "trajectories": {
        "distance": Option("weighted", choices=DISTANCES),
        "p": Option(2.0, 1, 20),
        "head": Option(1, 0, 20),
        "tail": Option(2, 0, 20),
        "epsilon": Option(0.0, 0, 1e6),
        "delta": Option(2, 0, 20),
        "outliers": Option("none", choices=OUTLIER_RULES),
        "z_limit": Option(2.0, 0.5, 10),
        "low_cut": Option(0.1, 0, 100),
        "high_cut": Option(0.1, 0, 100),
        "weights": Option("f1", choices=WEIGHTINGS),
        "seasonal": Option(True),
        "filter": Option("none", choices=("none", *DISTANCES)),
        "filter_lags": Option(12, 1, 48),
        "filter_count": Option(200, 10, 5000),
    },
    "local-regression": {"seasonal": Option(True)},
    "lokrr": {"embedding": Option(3, 1, 8), "days": Option(80, 5, 365), "rank": Option(32, 4, 128)},
    "gbrt": _GBRT,
    "gbrt-nn": _GBRT_NN,
    "gbrt-nn-s": _GBRT_NN,
    "fpca": {"splines": Option(32, 4, 96), "variance": Option(0.9, 0.1, 0.999)},
}


class Model(NamedTuple):
    """A parsed ``--model``, with every option filled in."""

    spec: str
    name: str
    options: dict[str, Any]

    @property
    def takes_starter(self) -> bool:
        """The starter's trees read the columns of all of ``auto``'s members, and give its band."""
        return self.name == "auto" and not self.options["without"] and self.options["intervals"] == "calibrated"


def parse_model(spec: str) -> Model:
    spec = spec.strip().lower()
    name, _, listed = spec.partition(":")
    if name not in MODELS:
        raise UsageError(Flag("model"), f" {brief(name)} is not one of {', '.join(MODELS)}")
    known = MODELS[name] | _COMMON
    options = {key: option.default for key, option in known.items()}
    for key, _, text in (item.strip().partition("=") for item in listed.split(",") if item):
        if key not in known:
            raise UsageError(Flag("model", name), f" has no option {brief(key)}; it has {', '.join(known)}")
        options[key] = known[key].read(key, text)
    return Model(spec, name, options)


@dataclass(frozen=True)
class Recipe:
    """Everything but the readings that decides what a bundle holds."""

    timezone: str
    model: Model
    holidays: str = ""
    horizons_s: tuple[int, ...] = ()  # empty for the interval's default
    level: float = 0.95
    calendar: tuple[Event, ...] = ()  # the user's named days
    limits: tuple[tuple[str, Limit | None], ...] = ()  # to warn of, by variable; None asks for the default
