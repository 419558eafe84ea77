import json

import numpy as np
import pytest

from kerbcast.clock import DAY_S, Calendar, parse_time
from kerbcast_tools.backtesting.baselines import baselines, lightgbm_forecasts
from kerbcast_tools.backtesting.scores import diebold_mariano, score
from kerbcast_tools.demo import synthetic
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.recipe import Recipe, parse_model
from tests.support import series
from tests.support.browser import chromium
from tests.support.command import kerbcast
from tests.support.series import CUT

FLAGS = ("--timezone", "Europe/London", "--jobs", 1)


def test_each_figure_is_what_a_hand_calculation_gives():
    found = score(np.array([10.0, 0, 20]), np.array([[12.0, 8, 14], [1, 0, 2], [15, 12, 18]]), 0.9, 2.0)
    expected = {"count": 3, "mae": 8 / 3, "rmse": 10**0.5, "mape": 0.225, "mape_zeros_left_out": 1, "wape": 8 / 30}
    assert found == pytest.approx(expected | {"mase": 4 / 3, "nrmse": 10**-0.5, "coverage": 2 / 3, "winkler": 18})
    assert set(score(np.zeros(0), np.zeros((0, 3)), 0.9, 2.0).values()) == {0, None}


def test_diebold_mariano_keeps_its_size_on_overlapping_errors_and_sees_a_real_gap():
    random = np.random.default_rng(0)
    samples = [np.convolve(random.normal(size=500), np.ones(8), "valid") for _ in range(400)]
    assert 0.02 < np.mean([diebold_mariano(sample, 8)["p_value"] < 0.05 for sample in samples]) < 0.09
    assert np.mean([diebold_mariano(sample + 2, 8)["p_value"] < 0.05 for sample in samples]) > 0.95


def test_the_baselines_do_not_look_ahead():
    history, origins = series.history(days=37), CUT + 900 * np.arange(20)
    changed = series.with_values(history, np.where(history.times > origins[-1], 0, history.values))
    ours, theirs = (
        baselines(h, Calendar("Europe/London", 900), CUT, origins, np.array([3600])) for h in (history, changed)
    )
    np.testing.assert_equal(ours, theirs)
    assert ours["last-week"][0, 0] == dict(history.readings())[CUT + 3600 - 7 * DAY_S]


def test_the_lightgbm_peer_does_not_look_ahead():
    history, origins = series.history(days=12), synthetic.START + 10 * DAY_S + 900 * np.arange(20)
    task = make_task(history, Recipe("Europe/London", parse_model("auto"), horizons_s=(3600,)))
    changed = series.with_values(history, np.where(history.times > origins[9], 0, history.values))
    ours, theirs = (lightgbm_forecasts(each, task, origins) for each in (history, changed))
    assert (ours[:10] == theirs[:10]).all() and (ours[10] != theirs[10]).any()


@pytest.mark.slow
def test_it_scores_what_the_device_would_publish(tmp_path):
    history = series.write_csv(tmp_path / "h.csv", series.history().between(0, CUT + 3 * DAY_S))
    done = kerbcast("backtest", history, *FLAGS, "--test-days", 3, "--model", "auto", "--model", "knn", "--json")
    models, readings = json.loads(done.out)["series"][0]["models"], series.live(3 * 96)
    assert list(models) == ["auto", "knn", "lightgbm", "naive", "last-week", "average+regression"]
    published = series.of_kind(series.feed(series.machine(), readings), "forecast")
    misses = [
        abs(f["value"] - dict(readings).get(parse_time(f["time"]), np.nan)) for m in published for f in m["forecasts"]
    ]
    assert models["auto"]["overall"]["mae"] == pytest.approx(np.nanmean(misses))
    assert models["naive"]["overall"]["diebold_mariano"]["p_value"] < 0.01
    assert models["lightgbm"]["overall"]["mae"] < 0.7 * models["naive"]["overall"]["mae"]
    assert models["lightgbm"]["overall"]["coverage"] > 0.8
    for group in ("by_horizon", "by_hour", "by_level"):
        assert sum(entry["count"] for entry in models["knn"][group]) == models["knn"]["overall"]["count"]


def test_an_empty_test_window_says_no_data(tmp_path):
    history = series.write_csv(tmp_path / "h.csv", series.history(days=4))
    done = kerbcast("backtest", history, *FLAGS, "--test-from", "2026-06-01")
    assert (done.code, done.out.strip()) == (1, "S1 flow: no data")


@pytest.mark.slow
def test_the_report_shows_its_charts_offline_and_keeps_a_name_as_text(tmp_path):
    name, report, fetched = "<script>document.title=1</script>$x$", tmp_path / "report.html", []
    history = series.write_csv(tmp_path / "h.csv", synthetic.station(name, days=16))
    assert "Winkler" in kerbcast("backtest", history, *FLAGS, "--report", report).out
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 420, "height": 800})
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(report.as_uri())
        assert (page.title(), page.inner_text("h2")) == ("Kerbcast backtest", f"{name} flow")
        assert page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 100)") == [True] * 5
        page.click("text=By horizon")
        assert page.locator("details[open] tbody tr").count() == 20
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
    assert [url for url in fetched if not url.startswith("data:")] == [report.as_uri()]
