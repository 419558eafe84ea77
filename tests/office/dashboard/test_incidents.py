"""An incident in the feeds, on the page and in the record."""

import base64
import csv
import json
import urllib.request
from datetime import datetime

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from playwright.sync_api import expect

from kerbcast.clock import format_time, parse_time
from kerbcast.errors import KerbcastError
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard import feeds
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.incoming import read_message
from kerbcast_tools.ingest.side_files.map_files import read_signs
from kerbcast_tools.places import Network
from tests.support import motorway
from tests.support.box import PATIENCE_S, wait_for
from tests.support.motorway import NAMES, NOON, STEP

expect.set_options(timeout=1000 * PATIENCE_S)
SIGNS = "sign,route,line1,line2\nV1,R,TOWN [A1],{time}\nV2,elsewhere,,\n"


@pytest.fixture
def dashboard(new_dashboard, tmp_path):
    rows = (f"{name},Exit {name[1]},52.0,{-1 + i / 85:.4f}\n" for i, name in enumerate(NAMES))
    (tmp_path / "stations.csv").write_text("station,name,latitude,longitude\nR,Ring road,,\n" + "".join(rows))
    (tmp_path / "signs.csv").write_text(SIGNS)
    return new_dashboard("--stations", tmp_path / "stations.csv", "--signs", tmp_path / "signs.csv")


def checked_feeds(dashboard):
    """Every feed by the last part of its address, once it has been checked against the description."""
    validate(description := dashboard.json("/api/v1/openapi.json"))
    found = {}
    for path, operations in description["paths"].items():
        ((media_type, content),) = operations["get"]["responses"]["200"]["content"].items()
        found[path.rpartition("/")[2]] = feed = dashboard.json(path) if "json" in media_type else dashboard.text(path)
        Draft202012Validator(content["schema"] | {"components": description["components"]}).validate(feed)
    return found


def test_the_feeds_fit_their_description_and_agree_with_the_broker(dashboard, new_client, real_broker):
    client = new_client(real_broker)
    assert checked_feeds(dashboard)["iris.txt"] == "V1\t\t\nV2\t\t\n"
    message = dashboard.crash.set_clock(15).play(15)
    found, (incident,) = checked_feeds(dashboard), message["incidents"]
    (route,), (entry,) = found["routes"]["routes"], found["incidents"]["incidents"]
    assert route == message | {"name": "Ring road", "stale": False}
    assert {key: entry[key] for key in incident} == incident and entry["place"] == "between Exit 5 and Exit 6"
    name, text, expiry = found["iris.txt"].splitlines()[0].split("\t")
    assert (name, text) == ("V1", f"TOWN [[A1]][nl]{message['sign']['text']}")
    assert datetime.fromisoformat(expiry).timestamp() == parse_time(message["sign"]["valid_until"])
    for station in found["stations"]["stations"]:
        for measure in station["series"]:
            heard = client.messages(station["station"], measure["variable"])
            (sent,) = [each for each in heard if each["kind"] == "forecast" and each["origin"] == message["origin"]]
            assert (measure["observed"], measure["unit"]) == (sent["observed"], sent["unit"])
            assert measure["forecasts"] == [
                {key: each[key] for key in measure["forecasts"][0]} for each in sent["forecasts"]
            ]
    kinds = [each["properties"]["kind"] for each in found["map.geojson"]["features"]]
    assert (kinds.count("station"), kinds.count("incident")) == (8, 1) and "section" in kinds

    dashboard.crash.send_status(online=False)
    dashboard.until("/api/v1/routes", '"stale":true')
    found = checked_feeds(dashboard)
    assert found["routes"]["routes"][0]["sign"] is None and found["iris.txt"] == "V1\t\t\nV2\t\t\n"
    assert [(each["state"], each["delay_s"]) for each in found["incidents"]["incidents"]] == [("unknown", None)]
    assert not [each for station in found["stations"]["stations"] for each in station["series"] if each["forecasts"]]


@pytest.mark.parametrize("clock_ahead_s", [0, 1500])
def test_with_no_last_will_every_sign_is_blank_within_three_intervals(clock_ahead_s, tmp_path):
    (rig := motorway.Rig()).play(motorway.readings(NOON - 1800, NOON))
    board, died, name = Board(Archive(tmp_path / "h")), NOON - clock_ahead_s, SeriesId("R", "travel_time")
    for message in rig.messages:
        board.take(read_message(Topics().output(name, message["kind"]), json.dumps(message).encode(), Topics()), died)

    def signs(now):
        return feeds.routes(board, now, Network())["routes"][0]["sign"], feeds.iris(board, now, None).split("\t")[1]

    assert signs(died + STEP)[0]["text"] == signs(died + STEP)[1] == "4 MIN" and signs(died + 3 * STEP) == (None, "")


def test_parameters_choose_and_those_not_understood_are_refused(dashboard):
    dashboard.crash.play(115)
    noon, later = format_time(NOON), format_time(NOON + 600)
    rows = csv.DictReader(
        dashboard.text(f"/forecasts.csv?station=M1&from={noon}&to={later}").lstrip("\ufeff").splitlines()
    )
    assert {row["origin"] for row in rows} == {noon, format_time(NOON + STEP)}
    for query, count in [
        ("route=R", 1),
        ("route=S", 0),
        (f"from={later}", 1),
        ("from=2026-01-27", 0),
        ("to=2026-01-26", 0),
    ]:
        assert len(dashboard.json(f"/api/v1/incidents?{query}")["incidents"]) == count
    for path, cause in [
        ("/forecasts.csv?since=2026-01-01", "it takes station, variable, from, to"),
        ("/readings.csv?from=yesterday", "from must be a date"),
        ("/readings.csv?from=2026-01-02&to=2026-01-01", "from must be before to"),
        ("/readings.csv?variable=sped", "variable must be one of"),
        ("/incidents.csv?limit=0", "limit must be"),
        ("/api/v1/incidents?route=a&route=b", "only once"),
        ("/api/v1/routes?route=R", "it takes none"),
        ("/feeds/iris.txt?x", "it takes none"),
    ]:
        code, text = dashboard.fetch(path)
        assert code == 400 and cause in text


@pytest.mark.parametrize("allowed", [(), ("--allow-origin", "https://City.example.org/")])
def test_only_a_site_that_is_allowed_may_read_the_feeds_and_the_password_covers_them(allowed, new_dashboard, tmp_path):
    (tmp_path / "secret").write_text("pw")
    dashboard, site = new_dashboard("--page-password-file", tmp_path / "secret", *allowed), "https://city.example.org"

    def shared_with(path, origin):
        headers = {"Origin": origin, "Authorization": f"Basic {base64.b64encode(b':pw').decode()}"}
        request = urllib.request.Request(dashboard.url + path, headers=headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return response.headers["Access-Control-Allow-Origin"]

    for path in ("/api/v1/routes", "/feeds/iris.txt"):
        assert dashboard.fetch(path, Origin=site)[0] == 401
        assert shared_with(path, site) == (site if allowed else None) and not shared_with(path, "https://example.org")
    assert not shared_with("/api/fleet", site)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("V1,R,TOWN", "line 2: one of its lines must hold {time}"),
        ("V1,R,\nV1,S,", "line 3: 'V1' is listed again"),
        ("V1,R,KÖLN {time}", "is not plain ASCII"),
        (",R,{time}", "needs a sign and a route"),
    ],
)
def test_a_bad_table_of_signs_is_refused(rows, cause, tmp_path):
    (tmp_path / "signs.csv").write_text(f"sign,route,line1\n{rows}\n")
    with pytest.raises(KerbcastError) as refusal:
        read_signs(tmp_path / "signs.csv", "UTC")
    assert cause in str(refusal.value)


def test_an_incident_comes_first_and_leaves_a_record(dashboard, page):
    page.set_viewport_size({"width": 1280, "height": 800})
    crash, card, route = (
        dashboard.crash.set_clock(15),
        page.locator("#incidents section"),
        page.locator("[data-route=R]"),
    )
    lit = crash.play(15)["sign"]["text"]
    expect(card).to_contain_text("Incident: Ring road, between Exit 5 and Exit 6")
    expect(route.locator(".roadside")).to_have_text(lit)
    expect(page.locator("#incident-marks > *")).to_have_count(1)
    assert card.bounding_box()["y"] < route.bounding_box()["y"]
    assert (box := page.locator("#map-card").bounding_box())["y"] + box["height"] <= 800
    crash.play(35)
    expect(card).to_contain_text("Road blocked: Ring road")
    expect(route.locator(".figure")).to_have_count(0)
    expect(page.locator("#stations [data-station=M5]")).to_contain_text("Stopped now")
    expect(page.locator("#stations [data-station=M5]")).not_to_contain_text("unconfirmed")
    picture = dashboard.json("/api/route?route=R")["picture"]
    assert picture["speeds"][6][picture["times"].index(picture["origin"])] is None  # the empty road beyond
    expect(route.locator(".roadside")).to_have_attribute("aria-label", "The sign is blank")
    assert 'kerbcast_route_blocked{route="R"} 1.0' in dashboard.text("/metrics")
    crash.play(115)
    expect(card).to_have_count(0)

    page.goto("/incidents")
    page.locator("#incidents a").click()
    expect(page.locator("#timeline")).to_contain_text(lit)
    expect(page.locator("#timeline tr:has(.blocked)").first).to_contain_text("(blank)")
    page.locator("#picture").press("ArrowLeft")
    expect(page.locator("#pointed")).to_contain_text("km/h")
    (row,) = csv.DictReader(dashboard.text("/incidents.csv").splitlines())
    expect(page.locator("#summary")).to_contain_text(f"About {int(row['vehicle_hours_lost']):,} vehicle-hours")
    assert (row["state"], row["was_blocked"], row["place"]) == ("ended", "true", "between Exit 5 and Exit 6")
    page.set_viewport_size({"width": 390, "height": 700})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 390)


def test_a_record_outlasts_the_messages(dashboard):
    dashboard.crash.play(115)
    (incident,) = dashboard.json("/api/incidents")["incidents"]
    record = dashboard.json(address := f"/api/{incident['page']}")
    dashboard.stop()
    board = Board(Archive(dashboard.folder / "data" / "history.sqlite"))
    for name in list(board.kept):
        board.expire(name, 2**40, 2**40)
    board.commit()
    board.archive.db.close()
    kept = dashboard.start().json(address)
    assert kept["timeline"] == record["timeline"] and kept["picture"]["incident"] == record["picture"]["incident"]
    assert format_time(NOON - STEP) not in dashboard.text("/forecasts.csv")


def test_an_old_trip_is_dated_and_its_sign_blank(dashboard, page):
    dashboard.crash.set_clock(15).play(-10)
    expect(route := page.locator("[data-route=R]")).to_contain_text("min ago")
    expect(route).not_to_contain_text("Leaving now")
    expect(route.locator(".roadside")).to_have_attribute("aria-label", "The sign is blank")


def test_a_box_that_goes_off_in_a_jam_stays_on_top_with_how_it_was_last_seen(dashboard, page):
    dashboard.crash.set_clock(15).play(15)
    dashboard.crash.send_status(online=False)
    expect(page.locator("#stations tr").first).to_contain_text("last seen slow")
    expect(page.locator("#incidents")).to_contain_text("may or may not be over")


def test_a_search_finds_a_route_with_its_stations_and_keeps_the_clock(dashboard, page):
    dashboard.crash.play(15)
    expect(page.locator("#stations tr")).to_have_count(8)
    for words, stations in [("nowhere", 0), ("ring", 8), ("nowhere", 0), ("slow", None)]:
        page.locator("#search").fill(words)
        expect(page.locator("[data-route=R]")).to_have_count(int(stations != 0))
        if stations:
            expect(page.locator("#stations tr")).to_have_count(stations)
            expect(page.locator("#route-lines path").first).to_be_attached()
        expect(page.locator("#dated")).to_contain_text("21:15")  # in Tokyo
    assert (
        page.evaluate("document.querySelector('#map-card').compareDocumentPosition(document.querySelector('#list'))")
        & 4
    )


def test_the_keyboard_reads_a_route_s_chart_in_minutes(dashboard, page):
    observed_s = dashboard.crash.play(-5)["observed"]
    page.goto("/series?station=R&variable=travel_time")
    expect(legend := page.locator("#ahead-legend")).to_contain_text("Reading")
    page.locator("#ahead").press("Shift+ArrowLeft")
    expect(legend).to_contain_text(f"{observed_s / 60:.1f}")
