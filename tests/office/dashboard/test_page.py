"""The pages, in Chromium."""

import json
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import series
from tests.support.box import PATIENCE_S, READING, wait_for

expect.set_options(timeout=1000 * PATIENCE_S)
SERIES_PAGE = "/series?station=S1&variable=flow"


def shown(page, chart="ahead"):
    """The first and the last time on a chart, once it is drawn."""
    page.locator(f"#{chart} .scatterlayer").wait_for(state="attached")
    return page.evaluate(f"document.getElementById('{chart}').layout.xaxis.range")


def until_shown(page, condition):
    return wait_for(lambda: condition(*(found := shown(page, "past"))) and found, lambda: shown(page, "past"))


def test_from_empty_to_live_with_a_fault_that_comes_and_goes(dashboard, page):
    expect(page.locator("#empty")).to_be_visible()
    box, readings = series.machine(), series.live(70)
    dashboard.send_status()
    dashboard.send(series.feed(box, readings[:40]))
    page.get_by_role("link", name="S1").click()
    expect(page.locator("#about")).to_contain_text("9 Feb, 18:45 · times in Asia/Tokyo")
    expect(page.locator("#scores tr")).to_have_count(4)
    faults = page.locator("#ahead .layer-below .shapelayer path:visible")
    expect(page.locator("#ahead .js-fill")).to_have_count(2)  # the bands of the forecast and of the day
    expect(faults).to_have_count(0)

    dashboard.send(series.feed(box, [(time, 0) for time, _ in readings[40:50]]))
    expect(page.locator("#problems")).to_contain_text("reads only zeros; unless the road is closed, check")
    dashboard.send(series.feed(box, readings[50:]))
    expect(page.locator("#about")).to_contain_text("10 Feb, 02:15")
    expect(page.locator("#problems")).not_to_contain_text("zeros")
    expect(page.locator("#notices")).to_contain_text("back to normal")
    expect(faults.first).to_be_visible()

    page.get_by_role("button", name="day").click()
    page.get_by_role("button", name="1 h").click()
    expect(page.get_by_role("button", name="1 h")).to_have_attribute("aria-pressed", "true")
    page.locator("#ahead").hover(position={"x": 80, "y": 50})
    corner = page.locator("#ahead").bounding_box()
    page.mouse.down()
    page.mouse.move(corner["x"] + 200, corner["y"] + 50, steps=4)
    page.mouse.up()
    expect(page.locator("#spans [aria-pressed=true]")).to_have_count(0)
    until_shown(page, lambda first, last: last < readings[40][0])  # the fault is out of view


def test_the_worst_come_first_and_can_be_searched_for(dashboard, page):
    page.get_by_role("link", name="Equipment").click()
    dashboard.send_status("a-sound", ["Ash"])
    dashboard.send_status("b-faulty", ["Elm"], ok=False, faults=["the disk is full"])
    dashboard.send_status("c-gone", ["Oak"], online=False, ok=False)
    expect(page.locator("#boxes td:first-child")).to_have_text(["c-gone", "b-faulty", "a-sound"])
    expect(page.locator("#series a")).to_have_text(["Oak", "Ash", "Elm"])
    page.get_by_role("button", name="fault: 1 box").click()
    expect(page.locator("#boxes td:first-child")).to_have_text(["b-faulty"])
    page.get_by_role("button", name="all").click()
    page.get_by_label("Search").fill("ELM")
    expect(page.locator("#series a")).to_have_text(["Elm"])


def test_a_lost_broker_and_a_lost_server_are_shown(dashboard, page, real_broker):
    expect(page.locator("#live")).to_have_text("● live")
    real_broker.stop()
    expect(page.get_by_role("alert")).to_contain_text("no link to the broker")
    real_broker.start()
    expect(page.locator("#banner")).to_be_hidden()
    dashboard.kill()
    expect(page.get_by_role("alert")).to_contain_text("server does not answer")


def test_markup_stays_text_and_a_phone_needs_no_sideways_scrolling(dashboard, page):
    name = '<img src=x onerror="alert(1)">&/' + "W" * 40
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    dashboard.send_status(name, [name], ok=False, faults=[name])
    dashboard.send(series.feed(series.machine(series.renamed(series.bundle(), name)), series.live(9)))
    expect(page.locator("#stations .name")).to_have_text([name])
    assert page.evaluate("[document.images.length, document.documentElement.scrollWidth]") == [0, 360]
    page.get_by_role("link", name="Equipment").click()
    expect(page.locator("#series a")).to_have_text([name])
    expect(page.locator("#boxes .problem")).to_contain_text(name)
    assert page.evaluate("[document.images.length, document.documentElement.scrollWidth]") == [0, 360]
    page.locator("#series a").click()
    expect(page.locator(".scatterlayer")).to_have_count(2)
    expect(page.locator("h1")).to_have_text(f"{name} · flow")
    assert page.evaluate("[document.images.length, document.documentElement.scrollWidth]") == [0, 360]


def test_the_messages_of_a_released_box_are_shown(dashboard, page, real_broker, new_box):
    """The release wrote the messages in this state's outbox."""
    sample, box = Path(__file__).parents[2] / "released" / "1", new_box(real_broker.url)
    shutil.copy(sample / "S1.flow.kcb", box.bundles)
    shutil.copytree(sample / "state", box.state)
    box.start()
    following = json.loads((sample / "next.json").read_text())
    dashboard.client.publish(READING, json.dumps(following["reading"]))
    rows = dashboard.until("/readings.csv", following["reading"]["time"]).splitlines()
    assert len(rows) > 3
    page.get_by_role("link", name="S1").click()
    expect(page.locator("#scores")).to_contain_text("15 min")


def test_a_chart_zooms_by_keyboard_and_its_view_outlasts_a_reload_and_going_back(dashboard, page):
    dashboard.send(series.feed(series.machine(), series.live(60)))
    page.goto(SERIES_PAGE)
    start, end = shown(page, "past")
    page.locator("#ahead").focus()
    page.keyboard.press("+")
    zoomed = until_shown(page, lambda first, last: last - first == (end - start) / 2)
    page.keyboard.press("ArrowLeft")
    zoomed = until_shown(page, lambda first, last: first < zoomed[0])
    page.get_by_role("button", name="1 h").click()
    page.reload()
    assert shown(page) == zoomed
    page.get_by_role("link", name="Equipment").click()
    page.go_back()
    expect(page.get_by_role("button", name="1 h")).to_have_attribute("aria-pressed", "true")
    assert shown(page) == zoomed
    page.locator("#past").press("0")
    until_shown(page, lambda first, last: (first, last) == (start, end))


def test_a_chart_zooms_by_pinching_and_moves_by_swiping(dashboard, page):
    dashboard.send(series.feed(series.machine(), series.live(60)))
    phone = page.context.browser.new_page(viewport={"width": 390, "height": 900}, has_touch=True, is_mobile=True)
    phone.goto(dashboard.url + SERIES_PAGE)
    (start, end), screen = shown(phone, "past"), phone.context.new_cdp_session(phone)
    height = phone.locator("#ahead").bounding_box()["y"] + 80

    def touch(*steps):
        for kind, places in zip(
            ["touchStart", *["touchMove"] * (len(steps) - 1), "touchEnd"], [*steps, []], strict=True
        ):
            points = [{"x": x, "y": height, "id": finger} for finger, x in enumerate(places)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    touch([170, 230], [140, 260], [110, 290], [80, 320])
    zoomed = until_shown(phone, lambda first, last: last - first < (end - start) / 3.5)
    touch([100], [150], [200], [300])
    moved = until_shown(phone, lambda first, last: first < zoomed[0] - (last - first) / 2)
    assert moved[1] - moved[0] == pytest.approx(zoomed[1] - zoomed[0], abs=2)


def test_no_line_crosses_missing_readings(dashboard, page):
    readings = series.live(40)
    dashboard.send(series.feed(series.machine(), [*readings[:37], (readings[37][0], None), *readings[38:]]))
    expect(page.locator(".spark .past")).to_have_attribute("d", re.compile(r"^M[^M]+M[^M]+$"))
    page.goto(SERIES_PAGE)
    shown(page)
    values = page.evaluate("document.getElementById('ahead').data.find(line => line.name == 'Reading').y")
    assert values[36:40] == [readings[36][1], None, readings[38][1], readings[39][1]]


def test_healthy_boxes_bury_nothing_and_a_search_finds_kinds_and_names(dashboard, page):
    expect(page.locator("#troubled")).to_have_text("no boxes")
    page.get_by_role("link", name="Equipment").click()
    for number in range(100):
        dashboard.send_status(f"box-{number:02}", [])
    dashboard.send_status("kerb", ["Münster"])
    expect(page.locator("#boxes-count")).to_have_text("3 of 101")
    assert page.locator("#series tr").bounding_box()["y"] < page.viewport_size["height"]
    page.get_by_label("Search").fill("munster")
    expect(page.locator("#boxes td:first-child")).to_have_text(["kerb"])
    page.get_by_label("Search").fill("stale")
    expect(page.locator("#boxes")).to_have_text("None to show.")
    expect(page.locator("#series a")).to_have_text(["Münster"])
    page.get_by_label("Search").fill("")
    page.get_by_role("button", name="Show 98 more healthy boxes").click()
    expect(page.locator("#boxes tr")).to_have_count(100)
    page.mouse.wheel(0, 1500)
    page.wait_for_function("() => history.state?.scrolled > 1400")
    page.reload()
    page.wait_for_function("() => scrollY > 1400")
