"""What a sign shows for a run of trips."""

import math
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbcast.bundle import read_bundle
from kerbcast.route.sign import Sign
from kerbcast.route.trips import Trip
from tests.support import route
from tests.support.series import CUT

LEAST_OVER = 20  # 9 km at 24 km/h, rounded down


def nine_km():
    return read_bundle(route.bundle(), "").task.route


def shown(trips_s, sure_share=0.0, road=None):
    sign, road = Sign(), road or nine_km()
    trips = [trip_s and Trip(trip_s, 0, 2 * trip_s, sure_share * trip_s) for trip_s in trips_s]
    return [sign.show(road, CUT + 60 * i, 60, trip) for i, trip in enumerate(trips)]


@given(st.lists(st.none() | st.integers(1, 20000), max_size=60), st.floats(0, 1))
def test_a_sign_never_promises_too_much_and_over_is_a_lower_bound_with_a_ceiling(trips_s, sure_share):
    for trip_s, sign in zip(trips_s, shown(trips_s, sure_share), strict=True):
        if sign and sign.get("over"):
            assert sign["text"] == f"OVER {sign['minutes']} MIN" and sign["minutes"] % 5 == 0
            assert LEAST_OVER <= sign["minutes"] <= min(max(sure_share * trip_s / 60, LEAST_OVER), 60, trip_s / 80)
        elif sign:
            least = math.ceil(trip_s / 60)
            assert sign["text"] == f"{sign['minutes']} MIN" and least <= sign["minutes"] <= max(least + 1, least / 0.9)
            assert sign["minutes"] <= 60
        assert sign is None or trip_s is not None


@pytest.mark.parametrize(
    ("minutes", "sure_share", "text"),
    [(25, 1, "25 MIN"), (45, 0.3, "45 MIN"), (45, 0.6, "OVER 25 MIN"), (70, 0, "OVER 20 MIN"), (300, 1, "OVER 60 MIN")],
)
def test_over_is_shown_only_for_a_long_trip_that_is_sure_to_be_long(minutes, sure_share, text):
    assert shown([60 * minutes], sure_share)[0]["text"] == text


def test_a_short_route_s_nine_minutes_are_not_over_five():
    road = nine_km()
    short = replace(road, sections=tuple(each._replace(length_km=0.2) for each in road.sections))
    assert [shown([trip_s], 1, short)[0]["text"] for trip_s in (540, 1000)] == ["9 MIN", "OVER 10 MIN"]


@pytest.mark.parametrize("pair", [(470, 490), (1195, 1290), (1790, 1810), (2240, 2260), (480, None)])
def test_a_sign_does_not_flicker_and_yet_comes_down(pair):
    texts = [sign and sign["text"] for sign in shown([*pair] * 15 + [370] * 12, sure_share=0.7)]
    assert sum(before != after for before, after in pairwise(texts[:30])) <= 2 and texts[-1] == "7 MIN"
