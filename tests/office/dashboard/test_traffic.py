"""The traffic page, in Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.support import series
from tests.support.box import PATIENCE_S
from tests.support.browser import chromium

expect.set_options(timeout=1000 * PATIENCE_S)
MARKUP = "<img src=x onerror=alert(1)> & Sons"


@pytest.fixture
def dashboard(new_dashboard, tmp_path):
    stations, roads = tmp_path / "stations.csv", tmp_path / "roads.geojson"
    stations.write_text(f"station,name,latitude,longitude\nS1,West bridge,51.5,-0.2\nS2,{MARKUP},51.52,-0.1\n")
    roads.write_text(json.dumps({"type": "LineString", "coordinates": [[-0.2, 51.5], [-0.1, 51.52]]}))
    return new_dashboard("--stations", stations, "--roads", roads)


def speeds(station):
    return series.machine(series.renamed(series.bundle("speed"), station))


def send_until(dashboard, box, readings, state):
    """Takes from an iterator of readings, until a forecast's warning is in a state."""
    for reading in readings:
        dashboard.send(messages := series.feed(box, [reading]))
        if messages[0]["warning"]["state"] == state:
            return
    pytest.fail(f"the state never became {state}")


def test_a_warning_comes_and_goes(dashboard, page):
    box, readings, row = speeds("S1"), iter(series.live(96 * 2, "speed")), page.locator("#stations tr")
    send_until(dashboard, box, readings, "expected")
    expect(row).to_contain_text("Slow soon")
    expect(page.locator(".headline.expected")).to_have_text("1congested soon")
    send_until(dashboard, box, readings, "now")
    expect(row).to_contain_text("Slow now")
    expect(page.locator("#marks a")).to_have_attribute("aria-label", "West bridge: congested")
    assert 'kerbcast_series_congested{box="",station="S1",variable="speed"} 1.0' in dashboard.text("/metrics")
    page.locator("#marks a").click()
    expect(page.locator("#sentence")).to_contain_text("km/h against a usual")
    send_until(dashboard, box, readings, "clear")
    expect(page.locator("#sentence")).to_contain_text("Clear, ")
    expect(page.locator("#notices td:last-child")).to_contain_text(["the congestion ended", "congestion began"])
    history = json.loads(dashboard.text("/api/series?station=S1&variable=speed"))["history"]
    assert sum(value is not None for value in history["usual"][0]) >= 92


def test_the_map_places_stations_and_shows_a_time_ahead_and_markup_stays_text(dashboard, page):
    night = series.live(12, "speed")
    dashboard.send(series.feed(speeds("S1"), night))
    dashboard.send(series.feed(speeds("S2"), [*night[:-1], (night[-1][0], 25)]))
    expect(page.locator("#stations .name")).to_have_text([MARKUP, "West bridge"])
    expect(page.locator("#stations tr").first).to_contain_text("\N{MINUS SIGN}77%")
    expect(page.locator("#labels text").first).to_contain_text("<img src=x")
    west, east = (page.locator(f"#marks [data-station={name}]").bounding_box() for name in ("S1", "S2"))
    road = page.locator("#roads").bounding_box()
    assert (
        west["x"] < east["x"]
        and west["y"] > east["y"]
        and road["width"] == pytest.approx(east["x"] - west["x"], abs=25)
    )
    page.get_by_role("button", name="In 1 h").click()
    expect(page.locator("#marks [data-station=S2]")).not_to_have_attribute("aria-label", f"{MARKUP}: congested")
    page.set_viewport_size({"width": 360, "height": 640})
    worst = page.locator("#stations tr").first.bounding_box()
    assert worst["y"] + worst["height"] < 640 and page.evaluate("document.images.length") == 0


def test_a_doubted_jam_is_shown_and_a_road_that_is_not_known_is_never_clear(dashboard, page):
    dashboard.send(series.feed(speeds("S1"), [(t, round(v * 0.45, 1)) for t, v in series.live(96 * 3, "speed")])[-3:])
    free = series.live(96 * 3, "speed")
    dashboard.send(series.feed(speeds("S2"), [*free[:-2], *((t, 0) for t, _ in free[-2:])])[-3:])
    expect(page.locator("#stations [data-station=S1]")).to_contain_text(
        "Slow nowunconfirmed, as the detector is in doubt"
    )
    expect(page.locator("#stations [data-station=S2]")).to_contain_text("No reading")
    congested = [line for line in dashboard.text("/metrics").splitlines() if "series_congested{" in line]
    assert congested == ['kerbcast_series_congested{box="",station="S1",variable="speed"} 1.0']


def test_a_stale_or_doubted_station_is_greyed_and_claims_no_jam(dashboard, page):
    entry = {"station": "S1", "variable": "speed", "seq": 0, "detector": "ok", "timezone": "Europe/London"}
    dashboard.send_status(series=[entry])
    dashboard.send(series.feed(speeds("S1"), [(series.CUT, 25)]))
    row = page.locator("#stations [data-station=S1]")
    expect(row).to_have_class("now")
    dashboard.send_status(series=[entry], online=False, ok=False)
    expect(row).to_have_class("stale last-jam")
    expect(row).to_contain_text("No current forecastlast seen slow, at 25 km/h; last at Mon 9 Feb, 00:00")
    expect(page.locator("#troubled")).to_have_text("1 problem")
    assert "kerbcast_series_congested{" not in dashboard.text("/metrics")
    dashboard.send(series.feed(speeds("S2"), [(t, round(v * 1.609, 1)) for t, v in series.live(60, "speed")]))
    expect(page.locator("#stations [data-station=S2]")).to_contain_text("Detector in doubt")
    page.get_by_role("link", name="Equipment").click()
    expect(page.locator("#series tr").first).to_contain_text("for Mon 9 Feb, 00:15")
    expect(page.locator("#series")).to_contain_text("times its history")


def test_the_keyboard_s_focus_stays_with_its_station_through_updates(dashboard, page):
    boxes, night = {name: speeds(name) for name in ("S1", "S2")}, series.live(14, "speed")
    for box in boxes.values():
        dashboard.send(series.feed(box, night[:12]))
    expect(page.locator("#stations .name")).to_have_text([MARKUP, "West bridge"])
    page.locator("#stations [data-station=S1] .name").focus()
    dashboard.send(series.feed(boxes["S1"], [(night[12][0], 25)]) + series.feed(boxes["S2"], night[12:13]))
    expect(page.locator("#stations .name")).to_have_text(["West bridge", MARKUP])
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("West bridge · speed")


_BROKEN_WORDS = """() => [...document.querySelectorAll("td, td *, th")].flatMap(cell => [...cell.childNodes])
    .filter(node => node.nodeType == Node.TEXT_NODE)
    .flatMap(node => [...node.data.matchAll(/\\w{3,12}/g)].filter(word => {
        const range = new Range();
        range.setStart(node, word.index), range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    }).map(word => word[0]))"""


@pytest.mark.parametrize("width", [390, 820, 1400])
def test_a_crowded_map_names_the_worst_and_the_tables_can_be_read(width, new_dashboard, tmp_path):
    places = [f"T{i},Junction {i} northbound,{51.5 + i // 5 / 5000},{i % 5 / 3000}\n" for i in range(20)]
    (tmp_path / "places.csv").write_text("station,name,latitude,longitude\nfar,Far,51.55,0.06\n" + "".join(places))
    dashboard, night = new_dashboard("--stations", tmp_path / "places.csv"), series.live(3, "speed")
    messages = series.of_kind(series.feed(speeds("S1"), [*night[:2], (night[2][0], 25)]), "forecast")
    for i, station in enumerate([*(f"T{i}" for i in range(20)), "far", "nowhere"]):
        dashboard.send([messages[-1] | {"station": station, "observed": 10 + i * 7 % 20}])
    with chromium() as browser:
        page = browser.new_page(base_url=dashboard.url, viewport={"width": width, "height": 800})
        page.goto("/")
        expect(page.locator("#stations tr")).to_have_count(22)
        expect(page.locator("#unplaced")).to_have_text("1 station has no position, and is not on the map.")
        if width < 1400:
            page.get_by_role("link", name="Go to the map").click()
        expect(page.locator("#map")).to_be_in_viewport(ratio=0.9)
        labels = [
            (each.get_attribute("data-station"), each.bounding_box()) for each in page.locator("#labels text").all()
        ]
        assert [station for station, _ in labels][:3] == ["far", "T0", "T3"] and len(labels) == 8
        for i, (station, box) in enumerate(labels):
            line, mark = (
                page.locator(f"#{part} [data-station={station}]").bounding_box() for part in ("leaders", "marks")
            )
            assert _touch(line, mark, 0) and _touch(line, box, 5)
            assert not any(_touch(box, other, -6) for _, other in labels[:i])  # each box has a margin of 4 pixels
        for path, row in (("/", "#stations tr"), ("/equipment", "#series tr")):
            page.goto(path)
            expect(page.locator(row)).to_have_count(22)
            assert page.evaluate("document.documentElement.scrollWidth") <= width and page.evaluate(_BROKEN_WORDS) == []
            assert page.locator(row).first.bounding_box()["height"] < (210 if width == 390 else 130)


def _touch(a, b, slack):
    sides = (("x", "width"), ("y", "height"))
    return all(a[at] - slack <= b[at] + b[size] and b[at] - slack <= a[at] + a[size] for at, size in sides)
