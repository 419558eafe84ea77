import numpy as np
import pytest

from kerbcast.kernels import layout, stack
from tests.support.training_set import training_set_of


def test_the_blend_leaves_out_a_member_that_sits_out():
    bank = training_set_of().bank
    mix = stack.Blend(
        np.array([stack.RELATIVE] * 3 + [stack.SIZE]), np.zeros((4, 4)), np.zeros((4, 4)), np.zeros(4), 1.0
    )
    mix.votes[:, :3], mix.spreads[:, 3] = 1.0, 0.5
    table = np.tile(np.array([10, np.nan, 20, -8, 0, 0], np.float32), (1, 4, 1))
    table[0, 3, :3] = np.nan
    stack.blend(bank.view, np.array([bank.head]), mix, table)
    assert table[0, 0] == pytest.approx([-1, np.nan, 1, -1.6, 15, 5], nan_ok=True)
    profile = bank.tracks[layout.EXPECTED, bank.head + 4] + bank.tracks[layout.FAST, bank.head]
    assert table[0, 3, -2] == pytest.approx(profile)


@pytest.mark.parametrize("half_width", [1.0, 4.0])
def test_the_tracker_brings_each_tail_of_a_wrong_band_to_its_share(half_width):
    ledger = stack.Ledger(
        np.full((2, 1), -1), np.zeros((2, 1, 3)), np.ones((1, 2)), np.zeros((1, 3)), np.zeros(2), 0.025, 0.04, 1.0, 0
    )
    table, out = np.array([[[100, 1]]], np.float32), np.zeros((1, 3))
    offsets, misses = np.array([[0, half_width, half_width]], np.float32), []
    for origin, value in enumerate(100 + np.random.default_rng(0).normal(size=8000)):
        stack.issue(table, offsets, np.array([1]), origin, ledger, stack.Adjustment(1.0, False, np.zeros((2, 0))), out)
        misses.append((value < out[0, 1], value > out[0, 2]))
        stack.settle(ledger, origin + 1, value, 0)
    assert np.mean(misses[3000:], axis=0) == pytest.approx([0.025, 0.025], abs=0.004)
    assert ledger.score[0, 2] == 8000 - np.sum(misses)
