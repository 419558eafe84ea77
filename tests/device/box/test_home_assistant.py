import json
import re
import subprocess
from pathlib import Path

import jinja2
import pytest

from kerbcast.box.home_assistant import announcements
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.demo.synthetic import Crash
from tests.support import home_assistant, motorway, series
from tests.support.box import wait_for
from tests.support.motorway import NOON
from tests.support.series import CUT, STEP

HOME_ASSISTANT = Path(__file__).parents[3] / ".venv" / "home-assistant" / "bin" / "python"
ODD_NAME = "A40 Süd/1.{{x}}"


def announcing_box(new_box, broker):
    box = new_box(broker.url)
    box.install(series.renamed(series.bundle("speed"), ODD_NAME))
    box.environment["KERBCAST_HOME_ASSISTANT"] = "true"
    return box.start()


def test_series_are_announced_again_at_home_assistant_s_start_and_withdrawn_when_they_go(
    real_broker, new_box, new_client
):
    box, client = announcing_box(new_box, real_broker), new_client(real_broker, ["homeassistant/+/+/+/config"])
    wait_for(lambda: len(dict(client.received)) == 4)
    for topic, entity in client.received:
        assert re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII)
        assert entity["availability"][0]["topic"] == "kerbcast/v1/boxes/box/status" and "state_class" not in entity
    box.until(lambda status: not status["outbox"]["depth"])
    client.reconnected()
    client.received.clear()
    new_client(real_broker, ()).publish("homeassistant/status", "online")
    wait_for(lambda: len(client.received) == 4)
    box.stop()
    next(box.bundles.glob("*.speed.kcb")).unlink()
    box.start().until(lambda status: not status["outbox"]["depth"])
    later = new_client(real_broker, ["homeassistant/+/+/+/config"])
    later.reconnected()
    assert [entity["name"] for _, entity in later.received] == ["Flow in 15 min"]


@pytest.mark.parametrize(
    ("warning", "reason", "shown"),
    [
        ({"state": "clear"}, None, "online"),
        ({"state": "clear", "known": False}, "missing", "offline"),
        ({"state": "clear"}, "suspect", "offline"),
        ({"state": "now"}, "suspect", "online"),
        ({"state": "now"}, "zeros", "online"),
    ],
)
def test_a_warning_is_available_only_if_it_can_be_acted_on(warning, reason, shown):
    entities = announcements("homeassistant", [series.machine(series.bundle("speed"))], Topics(), "status")
    entity = json.loads(next(text for topic, text in entities.items() if "speed_warning" in topic))
    message = {"warning": warning} | ({"reason": reason} if reason else {})
    assert jinja2.Template(entity["availability"][1]["value_template"]).render(value_json=message) == shown


def test_a_route_has_a_sensor_for_its_incidents():
    entities = announcements("homeassistant", [series.machine(motorway.bundle())], Topics(), "status")
    entity = json.loads(next(text for topic, text in entities.items() if "incident" in topic))
    state, availability = (jinja2.Template(each["value_template"]) for each in (entity, entity["availability"][1]))
    crashes = Crash(NOON, 1200, 4, 0.2), Crash(NOON + 1200, 1200, 4, 0.0)
    made = motorway.play(motorway.readings(NOON - 900, NOON + 2400, crashes))
    shown = [state.render(value_json=made[time]) for time in (NOON - 900, NOON + 900, NOON + 2100)]
    assert shown == entity["options"] == ["none", "incident", "blocked"]
    assert availability.render(value_json=made[NOON + 2100]) == "online"
    assert availability.render(value_json=made[NOON - 900] | {"sign": None}) == "offline"


@pytest.mark.long
def test_a_real_home_assistant_shows_forecast_warning_and_availability(real_broker, new_box, new_client, tmp_path):
    box, client, file = announcing_box(new_box, real_broker), new_client(real_broker), tmp_path / "states.json"
    topic = next(box.bundles.glob("*.speed.kcb")).name.removesuffix(".speed.kcb")

    def shows(wanted):
        def states():
            assert process.poll() is None, (tmp_path / "ha.log").read_text()
            return json.loads(file.read_text()) if file.exists() else {}

        wait_for(lambda: all(states().get(name, [None])[0] == state for name, state in wanted.items()), states)
        return states()

    def send_speeds(first, speeds):
        payloads = (series.payload(CUT + i * STEP, speed, "speed") for i, speed in enumerate(speeds, first))
        client.publish(f"kerbcast/v1/stations/{topic}/reading", *payloads)

    command, warning = [HOME_ASSISTANT, "-P", home_assistant.__file__, tmp_path, str(real_broker.port)], "Speed warning"
    with (tmp_path / "ha.log").open("w") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            client.feed(series.live(1))
            value = client.forecast_from(CUT)["forecasts"][0]["value"]
            send_speeds(0, [95])
            states = shows({"S1 Flow in 15 min": str(value), f"{ODD_NAME} {warning}": "clear"})
            attributes = states["S1 Flow in 15 min"][1]
            assert attributes["lower"] <= value and attributes["unit_of_measurement"] == "veh/15m"
            assert float(states[f"{ODD_NAME} Speed chance of congestion"][0]) < 50
            send_speeds(1, [30])
            shows({f"{ODD_NAME} {warning}": "now"})
            send_speeds(2, [399])  # which is not believed
            shows({f"{ODD_NAME} {warning}": "unavailable"})
            box.kill()
            shows({"S1 Flow in 15 min": "unavailable"})
        finally:
            process.kill()
    assert not re.search(r"(?i)template|discovery message|invalid", (tmp_path / "ha.log").read_text())
