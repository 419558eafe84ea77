import copy
import doctest
import io
import json
import multiprocessing
import pickle
import zipfile
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbcast import BundleError, Forecaster, KerbcastError, ReadingError
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S
from kerbcast.forecaster import interface
from tests.support import series
from tests.support.series import CUT, STEP

RELEASED = Path(__file__).parents[2] / "released"


def forecaster(variable="flow"):
    return Forecaster(read_bundle(series.bundle(variable), "test.kcb"))


def fed(subject, readings):
    return [message for reading in readings for message in subject.feed(*reading)]


def test_the_docstring_s_example_runs(tmp_path, monkeypatch):
    (tmp_path / "bundles").mkdir()
    (tmp_path / "bundles" / "S1.flow.kcb").write_bytes(series.bundle())
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(interface)
    assert result.attempted >= 5 and not result.failed


@pytest.mark.parametrize("count", [0, 1, 96, 333])
def test_a_saved_copied_or_pickled_forecaster_goes_on_alike(count, tmp_path):
    subject, readings = forecaster("speed"), series.live(count + 150, "speed")
    fed(subject, readings[:count:2] + readings[1:count:50])  # some late ones are waiting
    subject.save(tmp_path / "saved")
    twins = [Forecaster.load(tmp_path / "saved"), subject.copy(), copy.copy(subject), copy.deepcopy(subject)]
    expected = fed(pickle.loads(pickle.dumps(subject)), readings[count:])
    assert len(expected) > 150 and all(fed(twin, readings[count:]) == expected for twin in [*twins, subject])
    assert {name.rpartition(".")[2] for name in zipfile.ZipFile(tmp_path / "saved").namelist()} == {"json", "bin"}


@pytest.mark.slow
def test_it_can_be_sent_to_another_process():
    subject, (*earlier, last) = forecaster(), series.live(20)
    fed(subject, earlier)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(methodcaller("feed", *last), subject).result() == subject.feed(*last)


def test_one_quantile_needs_no_list_and_text_is_refused():
    fed(subject := forecaster(), series.live(3))
    assert subject.outlook("1h", 0.5) == subject.outlook("1h", [0.5])
    with pytest.raises(KerbcastError, match="each above 0 and below 1"):
        subject.outlook("1h", "0.5")


def test_a_file_that_is_no_saved_forecaster_is_refused_by_name(tmp_path):
    forecaster().save(path := tmp_path / "saved")
    whole, newer = path.read_bytes(), io.BytesIO()
    with zipfile.ZipFile(newer, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "kerbcast forecaster", "version": 2}))
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content, complaint in [
        (whole[:-100], "is damaged"),
        (flipped, "is damaged|checksum"),
        (series.bundle(), "is not a kerbcast forecaster"),
        (newer.getvalue(), "upgrade kerbcast"),
    ]:
        path.write_bytes(content)
        with pytest.raises(BundleError, match=f"saved: .*({complaint})"):
            Forecaster.load(path)


@settings(max_examples=30)
@given(st.integers(0, 30), st.integers(1, 400), st.integers(1, 40), st.data())
def test_filling_any_gap_afterwards_says_nothing_and_is_learned(before, gap, after, data):
    subject, readings = forecaster(), series.live(before + gap + after + 1)
    late, newest = readings[before : before + gap], readings[-2][0]
    fed(subject, readings[:before] + readings[before + gap : -1])
    late = data.draw(st.sampled_from([late, late[::-1][:20], late[: gap // 2], late[gap // 2 :], late[::3]]))
    assert fed(subject, late) == [] and subject.outlook(STEP)[0]["time"] == series.format_time(newest + STEP)
    (message,) = series.of_kind(subject.feed(*readings[-1]), "forecast")
    assert message["origin"] == series.format_time(newest + STEP)
    assert series.banked(subject._series).items() >= dict(late).items()


def test_the_outlook_knows_late_readings_at_once_and_changes_no_message():
    asked, readings = forecaster(), series.live(60)
    fed(asked, readings[:30] + readings[38:40])
    before = asked.outlook("1h")
    fed(asked, [(time, value * 2) for time, value in readings[30:38]])
    unasked = asked.copy()
    assert asked.outlook("1h")[0]["value"] > before[0]["value"] and asked.explain()
    assert fed(asked, readings[40:]) == fed(unasked, readings[40:])


def test_the_bundle_s_own_history_is_a_repeat_and_a_mistyped_year_is_undone():
    subject, readings = forecaster(), series.live(12)
    assert fed(subject, series.history().between(0, CUT).readings()[::7]) == []
    fed(subject, [*readings[:5], (CUT + 365 * DAY_S, 30)])
    assert len(series.of_kind(fed(subject, readings[5:]), "forecast")) == 7


@pytest.mark.parametrize(
    "time",
    [
        np.datetime64("2026-02-09T00:00"),
        np.datetime64(CUT * 10**9, "ns"),
        np.int64(CUT),
        np.float64(CUT),
        pd.Timestamp(CUT, unit="s", tz="Asia/Tokyo"),
        pd.Period("2026-02-09 00:00", "15min"),
        datetime.fromtimestamp(CUT, UTC),
    ],
    ids=repr,
)
def test_a_time_may_be_python_s_numpy_s_or_pandas(time):
    assert forecaster().feed(time, np.float32(31)) == forecaster().feed(CUT, Decimal(31)) != []


def test_a_missing_value_and_a_duration_may_be_too():
    assert all(forecaster().feed(CUT, none)[0]["reason"] == "missing" for none in (None, np.nan, pd.NA, pd.NaT))
    for duration in (timedelta(minutes=3), np.timedelta64(180, "s"), pd.Timedelta("3min")):
        assert forecaster("travel_time").feed(CUT, duration)[0]["observed"] == 180
    assert len(forecaster().outlook(timedelta(hours=2))) == len(forecaster().outlook(np.int64(7200))) == 8


BAD_VALUES = ["many", "nan", [1], {}, object(), True, np.True_, 1j, np.inf, -1, 10**400, np.ones(2), timedelta(1)]
BAD_TIMES = [
    None,
    "soon",
    pd.NaT,
    np.datetime64("NaT"),
    np.nan,
    date(2026, 2, 9),
    True,
    [CUT],
    timedelta(1),
    0,
    10**400,
]


def test_any_bad_time_or_value_is_a_reading_error_and_changes_nothing():
    subject = forecaster()
    for reading in [*((CUT, value) for value in BAD_VALUES), *((time, 30) for time in BAD_TIMES)]:
        with pytest.raises(ReadingError):
            subject.feed(*reading)
    assert fed(subject, series.live(3)) == fed(forecaster(), series.live(3))
    with pytest.raises(KerbcastError, match="takes one bundle"):
        Forecaster({})


@pytest.mark.parametrize("sample", sorted(RELEASED.glob("forecaster-*")), ids=lambda path: path.name)
def test_a_released_saved_forecaster_opens_whole(sample):
    subject, expected = Forecaster.load(sample / "saved"), json.loads((sample / "next.json").read_text())
    (found, *_), forecast = subject.feed(*expected["reading"].values()), expected["forecast"]
    assert (found["seq"], found["bundle"], found["quality"]) == (forecast["seq"], forecast["bundle"], "ok")
    for ours, theirs in zip(found["forecasts"], forecast["forecasts"], strict=True):
        assert ours.pop("time") == theirs.pop("time")
        assert ours == pytest.approx(theirs, rel=1e-3)


def test_saving_into_a_missing_folder_names_the_folder(tmp_path):
    with pytest.raises(KerbcastError, match="nowhere: no such folder") as caught:
        Forecaster(read_bundle(series.bundle(), "")).save(tmp_path / "nowhere" / "saved")
    assert isinstance(caught.value, FileNotFoundError)
