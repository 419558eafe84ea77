"""The pages, in Chromium."""

import json
import shutil
from pathlib import Path

from playwright.sync_api import expect

from tests.support import series
from tests.support.box import PATIENCE_S, READING

expect.set_options(timeout=1000 * PATIENCE_S)
_COLOURED = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const count = (test) =>
        data.filter((red, i) => i % 4 == 0 && data[i + 3] && test(red, data[i + 1], data[i + 2])).length;
    return { blue: count((r, g, b) => b > r + 90 && g > r + 30), red: count((r, g, b) => r > b + 90 && r > g + 90) };
}"""


def test_from_empty_to_live_with_a_fault_that_comes_and_goes(dashboard, page):
    expect(page.locator("#empty")).to_be_visible()
    box, readings = series.machine(), series.live(70)
    dashboard.send_status()
    dashboard.send(series.feed(box, readings[:40]))
    page.get_by_role("link", name="S1").click()
    expect(page.locator("#about")).to_contain_text("9 Feb, 18:45 · times in Asia/Tokyo")
    expect(page.locator("#scores tr")).to_have_count(4)
    colours = page.locator("#ahead canvas").evaluate(_COLOURED)
    assert colours["blue"] > 100 and not colours["red"]

    dashboard.send(series.feed(box, [(time, 0) for time, _ in readings[40:50]]))
    expect(page.locator("#problems")).to_contain_text("reads only zeros; unless the road is closed, check")
    dashboard.send(series.feed(box, readings[50:]))
    expect(page.locator("#about")).to_contain_text("10 Feb, 02:15")
    expect(page.locator("#problems")).not_to_contain_text("zeros")
    expect(page.locator("#notices")).to_contain_text("back to normal")
    assert page.locator("#ahead canvas").evaluate(_COLOURED)["red"] > 1000

    page.get_by_role("button", name="day").click()
    page.get_by_role("button", name="1 h").click()
    expect(page.get_by_role("button", name="1 h")).to_have_attribute("aria-pressed", "true")
    page.locator("#ahead .u-over").drag_to(
        page.locator("#ahead .u-over"), source_position={"x": 20, "y": 50}, target_position={"x": 150, "y": 50}, steps=4
    )
    expect(page.locator("#spans [aria-pressed=true]")).to_have_count(0)
    assert not page.locator("#ahead canvas").evaluate(_COLOURED)["red"]  # the fault is out of view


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
    expect(page.locator("canvas")).to_have_count(2)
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
