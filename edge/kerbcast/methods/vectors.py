"""Test vectors: the builder's own results, which this machine's kernels and trees must reproduce."""

import numpy as np

from kerbcast.bank.bank import Bank
from kerbcast.bundle import quantise
from kerbcast.bundle.part import Part
from kerbcast.errors import BundleError
from kerbcast.methods.stack import Stack


def check_vectors(part: Part, bank: Bank, stack: Stack) -> None:
    """Forecasts must agree to 2 % of the band's width, and the weekly profile to one step."""
    if bank.head < bank.margin:  # with no history there is nothing to forecast from; the starter has its own probes
        return
    origins = part.array("origins", np.int64, (range(1, 9),), bank.margin, bank.head)
    key = "with_starter" if stack.starter else "forecasts"
    expected = part.array(key, np.float64, (len(origins), len(bank.steps), 3))
    found = np.array([stack.forecast(origin).copy() for origin in origins.tolist()])
    stack.clear_ledger()
    profile = part.array("profile", np.uint16, (8, bank.slots), 0, quantise.TOP_CODE).astype(np.int64)
    ours = quantise.encode(bank.weekly_profile().ravel(), part.number("profile_step", 1e-9))
    allowed = 0.02 * (expected[:, :, 2:] - expected[:, :, :1] + 0.01 * expected) + 0.002
    if not (np.abs(found - expected) <= allowed).all() or np.abs(profile.ravel() - ours).max() > 1:
        raise BundleError("its test vectors do not give the builder's results on this machine")
