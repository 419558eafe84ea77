"""Building into a folder that has bundles: no history is lost in silence."""

import numpy as np
import pytest

from kerbcast import load_bundle
from kerbcast.clock import DAY_S, format_time
from kerbcast_tools.demo.synthetic import START
from kerbcast_tools.train.rebuilding import history_in
from tests.support import route, series
from tests.support.command import kerbcast


def days(first, stop, source=None):
    return (source or series.history()).between(START + first * DAY_S, START + stop * DAY_S)


@pytest.fixture
def build(tmp_path):
    return lambda *more: kerbcast("build", *more, "-o", tmp_path / "b", "--jobs", 1)


@pytest.fixture
def bundle(tmp_path, build):
    """Of the first three weeks."""
    assert build(series.write_csv(tmp_path / "old.csv", days(0, 21)), "--timezone", "Europe/London").code == 0
    return tmp_path / "b" / "S1.flow.kcb"


def test_a_refused_file_leaves_the_bundles_that_it_may_have_fed(bundle, build, tmp_path):
    before = bundle.read_bytes()
    (tmp_path / "bad.csv").write_bytes((tmp_path / "old.csv").read_bytes()[:-15])
    done = build(tmp_path / "bad.csv", series.write_csv(tmp_path / "new.csv", days(21, 28)))
    assert done.code == 1 and "left as it was" in done.err and "is good" not in done.err
    assert bundle.read_bytes() == before


def test_a_station_with_a_file_of_its_own_is_built_though_another_s_is_refused(build, tmp_path):
    def write(name, stop):
        rows = "".join(f"{format_time(time)},{value:g}\n" for time, value in days(0, stop).readings())
        (tmp_path / name).write_text(f"time,flow\n{rows}")
        return tmp_path / name

    build(write("north.csv", 3), write("south.csv", 3), "--timezone", "UTC")
    (tmp_path / "south.csv").write_text("broken")
    assert build(write("north.csv", 4), tmp_path / "south.csv").code == 1
    assert len(history_in(load_bundle(tmp_path / "b" / "north.flow.kcb")).times) == 4 * 96


def test_extending_needs_no_old_file_and_says_whether_it_helped(bundle, build, tmp_path):
    done = build(series.write_csv(tmp_path / "new.csv", days(20, 30)), "--extend")
    found, whole = history_in(load_bundle(bundle)), days(0, 30)
    assert np.array_equal(found.times, whole.times) and np.array_equal(found.values, whole.values)
    assert done.code == 0 and "7 recent days that neither was trained on" in done.err and "warning" not in done.err


def test_a_new_bundle_that_is_worse_is_called_so(bundle, build, tmp_path):
    done = build(series.write_csv(tmp_path / "new.csv", days(21, 28)), "--extend", "--model", "knn:k=1")
    assert "worse: S1 flow (" in done.err


def test_a_history_that_gets_shorter_is_warned_of_and_can_be_had_back(bundle, build, tmp_path):
    before, done = bundle.read_bytes(), build(series.write_csv(tmp_path / "new.csv", days(21, 28)))
    assert done.code == 0 and "the files lack 21 days" in done.err and "--extend" in done.err
    assert (tmp_path / "b" / "replaced" / bundle.name).read_bytes() == before


def test_a_history_that_is_mostly_missing_is_not_good(build, tmp_path):
    done = build(series.write_csv(tmp_path / "h.csv", days(0, 7), days(40, 54)), "--timezone", "UTC")
    assert "Not judged, as over 30% of the history is missing: S1 flow" in done.err and "is good" not in done.err


def test_a_route_is_extended_from_its_stations_bundles(build, tmp_path):
    old, new = (
        series.write_csv(tmp_path / f"{first}.csv", *(days(first, stop, each) for each in route.stations()))
        for first, stop in ((0, 3), (3, 4))
    )
    build(old, "--timezone", "Europe/London", "--unit", "speed=km/h", "--routes", route.table(tmp_path / "r.csv"))
    assert build(new, "--extend").code == 0
    assert len(history_in(load_bundle(tmp_path / "b" / "R.travel_time.kcb")).times) == 4 * 96


def test_how_a_kind_of_file_was_read_is_remembered_for_that_kind_alone(build, tmp_path):
    def export(name, part):
        rows = "".join(f"{format_time(time + 900)};S1;{value:g};7\n" for time, value in part.readings())
        (tmp_path / name).write_text(f"Zeit;Ort;Kfz;Lkw\n{rows}")
        return tmp_path / name

    (tmp_path / "l.toml").write_text('station_columns = ["Ort"]\nvalues = [{ column = "Kfz", variable = "flow" }]')
    build(export("jan.csv", days(0, 2)), "--timezone", "UTC", "--stamp", "end", "--layout", tmp_path / "l.toml")
    done = build(export("feb.csv", days(2, 3)), series.write_csv(tmp_path / "box.csv", days(3, 4)), "--extend")
    assert "feb.csv: read with the --stamp, --layout" in done.err and "box.csv: read with" not in done.err
    assert history_in(load_bundle(tmp_path / "b" / "S1.flow.kcb")).readings() == days(0, 4).readings()
