"""Changes one value of a bundle at a time and runs what is accepted. Prints how many were refused.

A process of its own, as a bad index would crash a compiled kernel: python -m tests.support.fuzz CASES BUNDLE...
"""

import random
import sys
from dataclasses import replace
from pathlib import Path

from kerbcast.bundle import Task, load_bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.errors import BundleError
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import encode
from kerbcast.forecaster.series_forecaster import SeriesForecaster

NUMBERS = (0, 1, -1, 2, 3, 7, 24, 47, 48, 96, 255, 400, -192, 30_000, 2**31 - 1, 1e11, -1e11, 1e-30, 0.5, float("nan"))


def mutate(part, dice):
    key = dice.choice([*part.settings, *part.arrays])
    if key in part.settings:
        return Part(part.settings | {key: dice.choice([*NUMBERS, None, True, False, "", "lokrr", []])}, part.arrays)
    array = part.arrays[key].copy()
    if array.size and dice.random() < 0.8:
        where = slice(None) if dice.random() < 0.2 else dice.randrange(array.size)
        value = dice.choice(NUMBERS)
        array = array.astype(float if array.dtype.kind == "f" else int)
        array.flat[where] = value if array.dtype.kind == "f" or value == value else 0
    else:
        array = dice.choice([array[:-1], array[:0], array.T, array[..., :1], array.astype(float)])
    return Part(part.settings, part.arrays | {key: array})


def main(cases, paths):
    dice, refused = random.Random(0), 0
    for bundle in map(load_bundle, paths):
        for _ in range(cases):
            name = dice.choice(sorted(bundle.parts.keys() - {"about"}))
            parts = Parts(bundle.parts | {name: mutate(bundle.parts[name], dice)})
            try:
                machine = SeriesForecaster(replace(bundle, task=Task.read(parts), parts=parts))
            except BundleError:
                refused += 1
                continue
            for _ in range(5):
                encode(machine.feed(Sample(machine.time + machine.interval_s, 30)))
    print(refused)


if __name__ == "__main__":
    main(int(sys.argv[1]), sorted(map(Path, sys.argv[2:])))
