"""Days' totals, and the page for a manager in a real browser. The roads are synthetic."""

import re
from dataclasses import replace

import numpy as np
import pytest

import kerbcast_tools
from kerbcast.bundle.limit import BELOW, Limit
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.output.outlook import Outlook
from kerbcast.series import SeriesId
from kerbcast_tools.phrases import in_local_time, listed, percent, round_figure
from kerbcast_tools.planning.job import Result
from kerbcast_tools.planning.sentences import of_fleet
from tests.support import series
from tests.support.browser import chromium

NAME = "東名 <b>طريق</b> " + "Northbound" * 9


def files(tmp_path, until, station="S1"):
    (folder := tmp_path / "bundles").mkdir()
    histories = []
    for variable in ("flow", "speed"):
        own = SeriesId(station, variable)
        (folder / own.file_name).write_bytes(series.renamed(series.bundle(variable), station))
        histories.append(replace(series.history(variable).between(0, until), series=own))
    return {"history": series.write_csv(tmp_path / "h.csv", *histories), "bundles": folder}


def test_a_day_has_its_total_or_mean_with_what_has_been_read_and_its_real_length(tmp_path):
    given = files(tmp_path, parse_time("2026-03-28T11:00Z"))
    days = kerbcast_tools.forecast(**given, per="day", quantiles=[0.25])
    rows = kerbcast_tools.forecast(**given, ahead="36h")
    assert [time.isoformat() for time in days["time"][:2]] == ["2026-03-28T00:00:00+00:00", "2026-03-29T00:00:00+00:00"]
    assert days.columns[3:] == ["value", "lower", "upper", "usual", "q0.25", "peak_hour", "peak_value"]
    assert ((days["lower"] < days["q0.25"]) & (days["q0.25"] < days["value"]) & (days["value"] < days["upper"])).all()
    for variable, combine, peak in (("flow", np.sum, np.argmax), ("speed", np.mean, np.argmin)):
        ahead, (saturday, sunday) = rows.filter(variable=variable)["value"], days.filter(variable=variable).to_dicts()
        read = series.history(variable).between(parse_time("2026-03-28T00:00Z"), parse_time("2026-03-28T11:00Z"))
        assert len(ahead[52:]) == 92  # the clocks go forward on the Sunday
        assert saturday["value"] == pytest.approx(combine([*read.values, *ahead[:52]]), rel=0.015)
        assert sunday["value"] == pytest.approx(combine(ahead[52:].to_list()), rel=0.015)
        hours = [combine(ahead[at : at + 4].to_list()) for at in range(52, 141)]
        assert sunday["peak_hour"] == rows["time"][52 + int(peak(hours))]
        assert sunday["peak_value"] == pytest.approx(hours[peak(hours)], abs=0.5)


def test_numbers_are_written_as_people_would():
    assert [round_figure(each) for each in (0.13, 1.6, 8.1, 37)] == [0.1, 2, 10, 50]
    assert [percent(each) for each in (0, 0.054, 1)] == ["under 1%", "5%", "over 99%"]
    assert [listed("abcd"[:count], 3) for count in (1, 2, 3, 4)] == ["a", "a and b", "a, b and c", "a, b and 2 more"]


@pytest.mark.slow
def test_both_pages_open_with_sentences_fit_a_phone_and_print(tmp_path):
    given, calendar = files(tmp_path, series.CUT + 5 * HOUR_S, NAME), tmp_path / "days.csv"
    calendar.write_text("from,to,name\n2026-02-12,,Fête <i>\n")
    with pytest.warns(UserWarning, match="no such day has been read"):
        kerbcast_tools.forecast(**given, ahead="7d", calendar=calendar, report=tmp_path / "week.html")
    kerbcast_tools.closures(
        **given, capacity=1200, at_least="6h", ahead=f"{14 * DAY_S}s", report=tmp_path / "lane.html"
    )
    expected = {
        "week.html": (
            r"busiest hour is \w+ \d+ Feb from 0[78]",
            "Congestion .under ",
            r"Fête <i> .Thu 12",
            "Take care",
        ),
        "lane.html": (r"there are 1\d windows of at least 6 hours", "If those works overrun", "If 2 hours late"),
    }
    with chromium() as browser:
        for name, patterns in expected.items():
            page, requests = browser.new_page(viewport={"width": 1000, "height": 800}), []
            page.on("request", lambda request, requests=requests: requests.append(request.url))
            page.goto((tmp_path / name).as_uri())
            text, wide = page.inner_text("body"), page.locator("img").first.bounding_box()
            assert all(re.search(pattern, text) for pattern in (*patterns, "Europe/London", "February 2026"))
            assert page.locator("h2 bdi").first.inner_text() == NAME and page.locator("b, i").count() == 0
            page.set_viewport_size({"width": 390, "height": 800})
            page.wait_for_function("() => (image => image.height > image.width)(document.images[0])")
            assert page.evaluate("document.documentElement.scrollWidth") <= 390 and wide["width"] > wide["height"]
            assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) in (2, 3)
            assert [url for url in requests if not url.startswith("data:")] == [page.url]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_doubts_about_the_file_reach_the_page_in_local_time(tmp_path):
    history = series.history().between(series.CUT - 14 * DAY_S, series.CUT)
    path = series.write_csv(tmp_path / "h.csv", replace(history, values=4 * history.values, unit=""))
    kerbcast_tools.closures(path, timezone="UTC", capacity=100, report=tmp_path / "lane.html")
    assert re.search("Take care.*look like hourly rates", (tmp_path / "lane.html").read_text())
    quoted = "'2026-07-01T10:00:00Z'"
    assert (
        in_local_time(f"since 2026-07-01T10:00:00Z, {quoted}", "Europe/London")
        == f"since Wed 1 Jul 2026, 11:00, {quoted}"
    )


PRINTED_WIDTH = 688  # of A4 within the pages' margins, in pixels
OVERFLOWING = """() => [...document.querySelectorAll("body *")].filter((each) => each.checkVisibility() && (
    each.getBoundingClientRect().right > innerWidth + 1 || each.matches("details:not([open])")
)).map((each) => each.tagName)"""


@pytest.mark.slow
def test_nothing_is_cut_off_or_folded_away_in_print_and_a_phone_s_chart_can_be_read(tmp_path):
    given, pages = files(tmp_path, series.CUT + 5 * HOUR_S, NAME), [tmp_path / f"{name}.html" for name in "abc"]
    kerbcast_tools.forecast(**given, ahead="7d", report=pages[0])
    kerbcast_tools.closures(**given, capacity=1200, at_least="6h", report=pages[1])
    backtest = kerbcast_tools.backtest(given["history"], timezone="Europe/London", variable="flow")
    backtest.write_report(pages[2])
    assert re.search(
        r"days ahead, its error was \d+% lower than that of repeating last week.*was auto", backtest.verdict
    )
    with chromium() as browser:
        for path in pages:
            page = browser.new_page(viewport={"width": 390, "height": 800})
            page.goto(path.as_uri())
            assert page.locator("img").first.bounding_box()["height"] > 180
            page.emulate_media(media="print")
            page.set_viewport_size({"width": PRINTED_WIDTH, "height": 1000})
            assert page.evaluate(OVERFLOWING) == [] and not re.search(r"\d:\d\dZ", page.inner_text("body"))


def test_a_fleet_is_not_called_clear_while_one_station_may_jam():
    task = series.machine(series.bundle("speed")).task

    def overview(chance):
        outlook = Outlook(
            np.array([series.CUT]), *[np.ones(1)] * 5, np.ones(1, bool), np.array([chance]), Limit(BELOW, 60)
        )
        return of_fleet([Result(task, outlook, series.history("speed"), [], {}, "", [], None)] * 2)

    assert overview(0.05) == ["No congestion is expected."]
    assert overview(0.26) == ["Congestion is possible but not likely at S1 (26%) and S1 (26%)."]
