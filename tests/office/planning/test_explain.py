"""``kerbcast explain``, on synthetic files."""

import json

import pytest

from kerbcast import Forecaster
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast_tools import build
from tests.support import series
from tests.support.command import kerbcast

LONDON, AT = ("--timezone", "Europe/London"), ("--at", "2026-01-14 08:07")
ORIGIN = series.CUT - 26 * DAY_S + 8 * HOUR_S


@pytest.fixture
def path(tmp_path):
    return series.write_csv(tmp_path / "h.csv", series.history().between(0, ORIGIN + DAY_S))


def test_it_explains_in_words_and_draws(path, tmp_path):
    done = kerbcast("explain", path, *LONDON, *AT, "--plot", tmp_path / "p.png")
    read, came = series.history().between(ORIGIN, ORIGIN + 1800).values
    assert done.code == 0 and (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert f"On Wednesday 14 January 2026 at 08:00 it read {read:,.0f} vehicles in 15 minutes" in done.out
    assert f"{came:,.1f}" in next(line for line in done.out.splitlines() if "What then came" in line)
    assert "most similar" in done.out


def test_it_gives_the_explanation_of_a_forecaster_that_has_seen_nothing_later(path, tmp_path):
    until_then = series.write_csv(tmp_path / "until.csv", series.history().between(0, ORIGIN + 1))
    expected = Forecaster(build(until_then, timezone="Europe/London")["S1", "flow"]).explain()
    assert json.loads(kerbcast("explain", path, *LONDON, *AT, "--json").out) == expected


def test_a_moment_that_cannot_be_explained_is_refused(path, tmp_path):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())
    for flags, complaint in [
        (("--at", "2026-03-01 08:00", *LONDON), "its readings run from Monday 5 January 2026"),
        (("--at", "breakfast", *LONDON), "--at must be a time such as"),
        ((*AT, "--bundles", tmp_path), "has seen what came after"),
    ]:
        done = kerbcast("explain", path, *flags)
        assert done.code and complaint in done.err and not done.out
