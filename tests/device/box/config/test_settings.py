import json

import pytest

from kerbcast.box.config.settings import read_config
from kerbcast.errors import ReadingError
from tests.support import series
from tests.support.command import kerbcast
from tests.support.series import CUT

BASE = 'bundles = "."\nstate = "state"\n[broker]\nurl = "mqtt://127.0.0.1:1"\n'


@pytest.fixture
def config(tmp_path):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())

    def write(text):
        (tmp_path / "box.toml").write_text(text)
        return tmp_path / "box.toml"

    return write


def test_check_validates_without_touching_the_state(config, tmp_path):
    done = kerbcast("run", "--check", "--config", config(BASE))
    assert done.code == 0 and "1 series" in done.err and not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BASE + "usernme = 'x'", "broker.usernme is not a key; did you mean username?"),
        (BASE + "[outbox]\nmax_messages = 'many'", "outbox.max_messages must be a whole number"),
        (BASE + "ca_file = 'box.toml'", "broker.ca_file needs an mqtts:// url"),
        (BASE + "[uplink]\nurl = 'http://x'", "uplink.url must look like"),
        (BASE + "[uplink]\nurl = 'mqtt://me:s3cret@x'", "uplink.url may not hold a user or password"),
        (BASE + "[updates]\ntrusted_keys = ['abc']", "updates.trusted_keys must list public keys"),
        (BASE + "[[input]]\ntopic = 'a'\nstation = 'S1'\nflow_field = 'n'", "input[1].start_field or end_field"),
        (BASE + "[[input]]\ntopic = 'a/#/b'\npreset = 'fiware'", "input[1].topic must be an MQTT topic filter"),
        (BASE + "[messages]\nday_every_hours = 5", "messages.day_every_hours must be a divisor of 24"),
        (BASE + "oops", "line 5"),
        ('state = "state"', "bundles is not set"),
    ],
)
def test_an_error_names_its_key(config, text, cause):
    done = kerbcast("run", "--check", "--config", config(text + "\n"))
    assert done.code == 2 and cause in done.err and "box.toml" in done.err and "s3cret" not in done.err


def test_flags_override_the_file(config):
    found = read_config(config(BASE + "keepalive_s = 9"), {"broker": "mqtt://127.0.0.1:2", "box": "b"})
    assert (found.broker.port, found.broker.keepalive_s, found.box) == (2, 9, "b")


def mapped(config, settings, topic, message):
    (source,) = read_config(config(f"{BASE}[[input]]\n{settings}"), {}).inputs
    return {str(name): sample for name, sample in source.parse(topic, json.dumps(message).encode())}


@pytest.mark.parametrize("normalised", [False, True])
def test_the_fiware_preset(config, normalised):
    fields = {"dateObservedFrom": "2026-02-09T00:00:00Z", "dateObservedTo": "2026-02-09T00:05:00Z", "intensity": 197}
    fields |= {"occupancy": 0.76, "averageVehicleSpeed": 52.6}
    entity = {"id": "S1"} | {key: {"type": "Property", "value": v} if normalised else v for key, v in fields.items()}
    found = mapped(config, "topic = 'ngsi'\npreset = 'fiware'", "ngsi", {"data": [entity]} if normalised else entity)
    assert {name: (sample.value, sample.unit) for name, sample in found.items()} == {
        "S1 flow": (197, ""),
        "S1 speed": (52.6, "km/h"),
        "S1 occupancy": (0.76, "fraction"),
    }
    assert (found["S1 speed"].time, found["S1 speed"].span_s, found["S1 speed"].weight) == (CUT, 300, 197)


def test_the_digitraffic_preset(config):
    settings = "topic = 'tms-v2/+/5054'\npreset = 'digitraffic'\nvariable = 'flow'"
    message = {"value": 1200, "time": CUT + 330, "start": CUT, "end": CUT + 300}
    sample = mapped(config, settings, "tms-v2/23001/5054", message)["23001 flow"]
    assert (sample.time, sample.span_s, sample.value, sample.measure) == (CUT, 300, 1200, "rate")


def test_missing_value_codes_and_absent_fields(config):
    settings = "topic = 'a'\nstation = 'S1'\nstart_field = 't'\nflow_field = 'v.0'\nmissing = [-1, 255, 'n/a']"
    values = [mapped(config, settings, "a", {"t": CUT, "v": [v]})["S1 flow"].value for v in (-1, "255", "n/a", 0)]
    assert values == [None, None, None, 0]
    with pytest.raises(ReadingError, match="no field t"):
        mapped(config, settings, "a", {"v": [1]})


@pytest.mark.parametrize(
    ("fields", "span_s"),
    [
        ({"dateObserved": "2026-02-09T00:00:00Z/2026-02-09T00:05:00Z"}, 300),
        ({"dateObserved": {"type": "Property", "value": {"@type": "DateTime", "@value": "2026-02-09T00:00:00Z"}}}, 0),
        ({"dateObservedFrom": "2026-02-09T00:00:00Z", "dateObservedTo": "2026-02-09T00:15:01Z"}, 900),
    ],
)
def test_the_fiware_preset_takes_ngsi_ld_and_each_way_of_giving_the_time(config, fields, span_s):
    message = {"metadata": {}, "body": {"data": [{"id": "S1", "intensity": {"value": 7}} | fields]}}
    sample = mapped(config, "topic = 'ngsi'\npreset = 'fiware'", "ngsi", message)["S1 flow"]
    assert (sample.time, sample.span_s, sample.value, sample.ends) == (CUT, span_s, 7, False)


def test_digitraffic_s_sliding_values_give_one_reading_an_interval(config):
    settings, subject = "topic = 'tms-v2/+/5116'\npreset = 'digitraffic'\nvariable = 'flow'", series.machine()
    sent = [{"value": 120 + 4 * minute, "time": CUT + 900 + 60 * minute + minute % 7 * 3} for minute in range(31)]
    messages = [m for each in sent for m in subject.feed(mapped(config, settings, "tms-v2/S1/5116", each)["S1 flow"])]
    assert [(m["origin"][11:16], m["observed"]) for m in messages] == [("00:00", 30), ("00:15", 45), ("00:30", 60)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("topic = 'a'\nstation = 'S9'\nflow_field = 'n'", "no bundle is for flow at station 'S9'"),
        ("topic = 'a/S9'\nstation_level = 2\nflow_field = 'n'", "at station 'S9'"),
        ("topic = 'a/+'\nstation_level = 2\nspeed_field = 'n'", "no bundle is for speed at any station"),
        ("topic = 'a'\nstation = 'S1'\nflow_field = 'n'\ninterval_s = 70", "does not divide"),
    ],
)
def test_check_catches_an_input_that_can_match_no_series(config, settings, cause):
    done = kerbcast("run", "--check", "--config", config(f"{BASE}[[input]]\nstart_field = 't'\n{settings}"))
    assert done.code == 1 and cause in done.err


def test_the_environment_stands_in_for_a_file_and_a_flag_goes_before_it(monkeypatch, tmp_path):
    keys = [kerbcast("keygen", "-o", tmp_path / name).out.strip() for name in "ab"]
    (tmp_path / "secret").write_text("sesame")
    settings = {
        "BOX": "env",
        "BUNDLES": "b",
        "STATE": "s",
        "BROKER": "mqtt://127.0.0.1:1",
        "UPLINK": "mqtt://127.0.0.1:2",
    }
    settings |= {"TRUSTED_KEY": ", ".join(keys), "USERNAME": "u", "PASSWORD_FILE": str(tmp_path / "secret")}
    for name, value in settings.items():
        monkeypatch.setenv(f"KERBCAST_{name}", value)
    found = read_config(None, {"box": "flag"})
    assert (found.box, len(found.trusted_keys), found.broker.username, found.uplink.password) == (
        "flag",
        2,
        "",
        "sesame",
    )
    assert len(read_config(None, {"trusted_key": keys[:1]}).trusted_keys) == 1
    assert "state in s" in kerbcast("status", "--alive").err
    monkeypatch.setenv("KERBCAST_HOME_ASSISTANT", "perhaps")
    assert "KERBCAST_HOME_ASSISTANT must be true or false" in kerbcast("run", "--check").err


def test_metered_changes_only_what_the_file_leaves_unset(config):
    def pace(text, **flags):
        found = read_config(config(text), flags)
        keepalives = [each.keepalive_s for each in (found.broker, found.uplink) if each]
        return *found.preferences.thrift, found.status_every_s, keepalives

    assert pace(BASE) == (1, False, 300, [60])
    assert pace(BASE, metered="true") == (12, True, 3600, [360])
    own = "[uplink]\nurl = 'mqtt://127.0.0.1:2'\n[messages]\nday_every_hours = 6"
    assert pace("metered = true\n" + BASE + own) == (6, True, 3600, [60, 360])
