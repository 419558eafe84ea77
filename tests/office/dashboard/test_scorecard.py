"""Ninety days of a small synthetic fleet, in which one detector fades and one station starts with no history."""

import io
import json
import time
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import kerbcast_tools
from kerbcast import load_bundle
from kerbcast.clock import DAY_S, format_time
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard import history
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.incoming import read_message
from kerbcast_tools.dashboard.scorecard import findings_of, scores_table
from kerbcast_tools.dashboard.server import HISTORY_FILE
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT

DAYS, ZONE = 90, synthetic.TIMEZONE
SHAPES = {
    "steady": lambda day: 1,
    "new": lambda day: 1,
    "fading": lambda day: np.interp(day, [30, DAYS], [1, 0.65]),
    "narrowed": lambda day: np.where(day < 63, 1, 0.75),
}


@cache
def whole(name):
    plain = synthetic.station(name, "flow", series.DAYS + DAYS, seed=list(SHAPES).index(name))
    return replace(plain, values=np.round(plain.values * SHAPES[name]((plain.times - CUT) / DAY_S)))


def bundle(name):
    return series.train(whole(name).between(0, 0 if name == "new" else CUT))


@cache
def messages(name):
    return series.feed(series.machine(bundle(name)), whole(name).between(CUT, CUT + DAYS * DAY_S).readings())


def play(board, published, now):
    """Each message comes so long before now as its origin is before the last. The board tidies up once a week."""
    for number, message in enumerate(published):
        name = SeriesId(message["station"], "flow")
        taken = read_message(Topics().output(name, message["kind"]), json.dumps(message).encode(), Topics())
        board.take(taken, at := now - (CUT + DAYS * DAY_S - taken["origin"]))
        if number % 840 == 0 or message is published[-1]:
            board.score(name, ZONE)
            board.expire(name, at - 30 * DAY_S, at)
    board.commit()


def table(lines):
    return pd.read_csv(io.StringIO("".join(lines)))


@pytest.fixture
def board(tmp_path):
    (tmp_path / "data").mkdir()
    return Board(Archive(tmp_path / "data" / HISTORY_FILE))


@pytest.fixture
def dashboard(board, new_dashboard):
    for name in SHAPES:
        play(board, messages(name), time.time())
    board.archive.db.close()
    return new_dashboard("--timezone", ZONE)


def test_the_scorecard_names_the_causes_and_three_commands_refresh_the_new_station(dashboard, page, office, new_box):
    scores = {each["station"]: each for each in dashboard.json("/api/v1/scores")["scores"]}
    causes = {name: (each["cause"], each["rebuild"]) for name, each in scores.items()}
    assert causes == {
        "fading": ("detector", False),
        "new": ("bundle", True),
        "narrowed": ("road", False),
        "steady": (None, False),
    }
    page.goto("/scores")
    page.wait_for_selector("#series .finding")
    fading, new, _ = page.locator("#series .finding").all_inner_texts()
    assert "the detector is fading" in fading and "no history" in new and "--extend" in new
    assert page.locator("#months th").all_inner_texts() == ["Feb 2026", "Mar 2026", "Apr 2026", "May 2026"]

    box, bundles, readings = new_box(office.broker.url, office.trust), office.folder / "b", office.folder / "r.csv"
    box.install(bundle("new"))
    box.start()
    bundles.mkdir()
    (bundles / "new.flow.kcb").write_bytes(bundle("new"))
    readings.write_text(dashboard.text("/readings.csv?station=new"))
    built = kerbcast("build", readings, "-o", bundles, "--extend")
    assert kerbcast("deploy", bundles, "--key", office.key, "--broker", office.broker.url).code == built.code == 0
    assert load_bundle(bundles / "new.flow.kcb").parts["about"].settings["days"] == DAYS
    assert "neither was trained on" in built.err and "worse" not in built.err

    forecaster = series.machine((bundles / "new.flow.kcb").read_bytes())
    forecaster.writer.seq = messages("new")[-1]["seq"]
    dashboard.send(series.feed(forecaster, [(CUT + DAYS * DAY_S, 50.0)]))
    wait_for(lambda: not dashboard.json("/api/v1/scores?station=new")["scores"][0]["rebuild"])


def test_scores_outlast_their_messages_and_agree_with_a_backtest(board, tmp_path):
    play(board, messages("steady"), time.time())
    kept = table(scores_table(board.archive, list(board.kept.values())))
    path = series.write_csv(tmp_path / "h.csv", whole("steady"))
    tested = kerbcast_tools.backtest(
        path, timezone=ZONE, test_from=format_time(CUT)[:10], test_days=91, no_lightgbm=True
    )
    theirs = pd.DataFrame(tested.scores.to_dicts()).set_index("model")
    ours = np.average(kept[["mae", "last_reading_mae", "coverage"]], 0, kept["forecasts"])
    assert kept["forecasts"].sum() == theirs.loc["auto", "count"]
    assert ours == pytest.approx([*theirs.loc[["auto", "naive"], "mae"], theirs.loc["auto", "coverage"]], rel=1e-3)
    assert len(table(history.forecasts(board.archive, list(board.kept.values())))["origin"].unique()) < 31 * 96


def test_readings_are_kept_for_400_days_even_of_a_series_that_has_gone(board):
    play(board, messages("steady")[:600], now := time.time())
    chosen, name = list(board.kept.values()), SeriesId("steady", "flow")
    before = "".join(history.readings(board.archive, chosen))
    for days_later, expected in ((0, before), (300, before), (401, before.splitlines(keepends=True)[0])):
        board.expire(name, now + (days_later - 30) * DAY_S, now + days_later * DAY_S)
        board.commit()
        assert "".join(history.readings(board.archive, chosen)) == expected
    assert name in board.kept and name not in board.series


def test_a_stuck_detector_s_readings_are_not_scored_and_it_is_blamed(board):
    readings = [(at, value if i < 96 else 77.0) for i, (at, value) in enumerate(series.live(3 * 96))]
    play(board, series.feed(series.machine(), readings), time.time())
    days = table(scores_table(board.archive, list(board.kept.values())))
    assert set(days["date"]) == {format_time(CUT)[:10]}
    assert findings_of(board.archive.db, board.series.values())[1].cause == "detector"


def test_a_fall_that_every_station_shares_blames_no_detector(board):
    for name in "abc":
        play(board, [each | {"station": name} for each in messages("fading")], time.time())
    assert "detector" not in [each.cause for each in findings_of(board.archive.db, board.series.values()).values()]
