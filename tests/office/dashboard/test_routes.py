"""Routes on the page, in Chromium, from a real box."""

import pytest
from playwright.sync_api import expect

from tests.support import route, series
from tests.support.box import PATIENCE_S, wait_for
from tests.support.route import NAMES
from tests.support.series import CUT, STEP

expect.set_options(timeout=1000 * PATIENCE_S)
MARKUP = "<img src=x onerror=alert(1)>"
ROUNDS = route.live(16, CUT + 20 * STEP)  # from 05:00 until a queue has grown


@pytest.fixture
def dashboard(new_dashboard, tmp_path):
    (tmp_path / "stations.csv").write_text(f"station,name\nR,{MARKUP}\nA6,Town gate\n")
    return new_dashboard("--stations", tmp_path / "stations.csv")


@pytest.fixture
def box(new_box, real_broker):
    box = new_box(real_broker.url)
    (box.bundles / "S1.flow.kcb").unlink()
    for content in (route.bundle(), *map(route.station_bundle, NAMES)):
        box.install(content)
    return box.start()


def play(dashboard, rounds):
    for time, speeds in rounds:
        for name, speed in speeds.items():
            dashboard.client.publish(f"kerbcast/v1/stations/{name}/reading", series.payload(time, speed, "speed"))


def test_routes_come_first_and_follow_their_messages(dashboard, box, page, new_client, real_broker):
    client, card = new_client(real_broker), page.locator("#routes [data-route=R]")
    play(dashboard, ROUNDS[:2])
    expect(card).to_contain_text("Now: no queue.")
    expect(card.locator(".roadside")).to_have_text("6 MIN")
    expect(page.locator("#route-lines path.clear")).to_have_count(6)
    assert card.bounding_box()["y"] < page.locator("#stations").bounding_box()["y"]
    assert page.locator("#stations tr").count() == 6 and card.locator("h2").inner_text() == MARKUP

    play(dashboard, ROUNDS[2:15])
    (message,) = wait_for(lambda: series.of_kind(client.messages("R", "travel_time"), "forecast")[14:])
    expect(card.locator(".roadside")).to_have_text(message["sign"]["text"])
    expect(card.locator(".figure b").first).to_have_text(f"{round(message['trips'][0]['value'] / 60)} min")
    expect(card).to_contain_text(f"Now: {9 - message['queues'][0]['from_km']:.1f} km of queue")
    expect(page.locator("#route-lines path.now")).to_have_count(round((9 - message["queues"][0]["from_km"]) / 1.5))
    trip = f'kerbcast_route_trip_seconds{{bound="value",leaving_in_s="0",route="R"}} {message["trips"][0]["value"]}.0'
    assert trip in dashboard.text("/metrics")

    play(dashboard, [(ROUNDS[15][0], dict.fromkeys(NAMES[:2], 100) | dict.fromkeys(NAMES[2:], None))])
    expect(card.locator(".roadside")).to_have_attribute("aria-label", "The sign is blank")
    expect(card).to_contain_text("No sound reading from A3, A4, A5 and 1 more.")
    expect(page.locator("#route-lines path.unknown, #route-lines path.estimated_queue")).to_have_count(4)
    assert (
        "kerbcast_route_sign_seconds{" not in dashboard.text("/metrics")
        and page.evaluate("document.images.length") == 0
    )


def test_a_route_s_picture_has_what_was_measured_and_what_is_forecast(dashboard, box, page):
    play(dashboard, [(time, speeds | {"A2": None}) for time, speeds in ROUNDS[:15]])
    page.locator("#routes h2 a").click()
    expect(page.locator("#picture .present")).to_contain_text("measured until now, 08:45")
    cells, now = page.locator("#picture .cells").bounding_box(), page.locator("#picture .present path").bounding_box()
    for x, share, text in [
        (now["x"] - 5, 0.95, f"Town gate at 08:30: {round(ROUNDS[14][1]['A6'])} km/h, measured"),
        (now["x"] + 9, 0.95, "km/h, forecast"),
        (now["x"] - 5, 0.25, "km/h, estimated"),
    ]:
        page.mouse.move(x, cells["y"] + share * cells["height"])
        expect(page.locator("#pointed")).to_contain_text(text)
    page.get_by_role("button", name="12 hours").click()
    page.set_viewport_size({"width": 390, "height": 700})
    page.reload()
    expect(page.get_by_role("button", name="12 hours")).to_have_attribute("aria-pressed", "true")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    box.kill()
    expect(page.locator("#summary")).to_contain_text("No current forecast")
    expect(page.locator("#summary .figure")).to_have_count(0)
    page.goto("/route?route=nowhere")
    expect(page.locator("#about")).to_have_text("Nothing has been heard of this route.")
