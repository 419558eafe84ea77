"""A bank to try single members on."""

from dataclasses import replace

import numpy as np

from kerbcast.kernels import layout
from kerbcast_tools.demo.synthetic import TIMEZONE
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.profile import start_bank
from kerbcast_tools.train.recipe import Recipe, parse_model
from tests.support import series


def training_set_of(history=None, missing=0.0):
    """In the readings' own units, and with the slot means that the published LOKRR takes."""
    history = history or series.history().between(0, series.CUT)
    kept = np.random.default_rng(0).random(len(history.times)) >= missing
    history = replace(history, times=history.times[kept], values=history.values[kept])
    task = make_task(history, Recipe(TIMEZONE, parse_model("auto")))
    return start_bank(task, history, layout.PLAIN, True, True)[1]
