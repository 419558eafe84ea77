"""Alerts, from a real broker to a webhook and a mail server on loopback."""

import email.policy
import json
import threading
import time
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from aiosmtpd.controller import Controller

from benchmarks.ports import reserved_port
from kerbcast.forecaster.output.thrift import Thrift
from tests.support.box import wait_for
from tests.support.command import kerbcast

SECRET, MARKUP = "s3cr3t-t0ken", "<b>@everyone</b>"
WHERE = "Ring road, between Mill Road and M6"


class Webhook:
    """``got`` has the title and the text of each alert that it took."""

    def __init__(self):
        self.got, self.is_down, self.refused = [], False, 0
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                alert, is_down = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), hook.is_down
                hook.refused += is_down
                hook.got += [] if is_down else [(alert["title"], alert["message"])]
                self.send_response(500 if is_down else 200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"json://user:{SECRET}@127.0.0.1:{self._server.server_port}/{SECRET}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


class Mailbox:
    """``got`` has the subject and the text of each mail."""

    def __init__(self):
        self.got, port = [], reserved_port()
        self._server = Controller(self, "127.0.0.1", port, server_hostname="localhost")
        self.address = f"mailto://127.0.0.1:{port}?from=kerbcast@example.org&to=desk@example.org&mode=insecure"
        self._server.start()

    async def handle_DATA(self, _server, _session, envelope):
        mail = message_from_bytes(envelope.content, policy=email.policy.default)
        assert mail.get_content_type() == "text/plain"
        self.got.append((mail["Subject"], mail.get_content()))
        return "250 OK"

    def stop(self):
        self._server.stop()


@pytest.fixture
def hook(closing):
    return closing(Webhook())


@pytest.fixture
def mailbox(closing):
    return closing(Mailbox())


@pytest.fixture
def alerting(new_dashboard, tmp_path):
    def start(*lines, flags=(), route="Ring road"):
        (tmp_path / "alerts.txt").write_text("\n".join(["# the desk", *lines]))
        (tmp_path / "stations.csv").write_text(f"station,name\nR,{route}\nM5,Mill Road\n")
        return new_dashboard("--alerts", tmp_path / "alerts.txt", "--stations", tmp_path / "stations.csv", *flags)

    return start


def titles(target, count):
    wait_for(lambda: len(target.got) >= count, lambda: target.got)
    return [title for title, _ in target.got]


@pytest.mark.parametrize("thrift", [Thrift(), Thrift(12, True)], ids=["default", "metered"])
def test_a_crash_gives_three_messages_through_a_restart(thrift, alerting, hook, mailbox):
    dashboard = alerting(hook.address, mailbox.address, flags=("--public-url", "https://traffic.example.org/kc"))
    crash = dashboard.crash.set_clock(15)
    crash.thrift = thrift
    (incident,) = crash.play(15)["incidents"]
    assert titles(hook, 1) == titles(mailbox, 1) == [f"Incident: {WHERE}"]
    dashboard.stop()
    dashboard.start()
    crash.play(35, again=True)
    assert len(titles(hook, 2)) == len(titles(mailbox, 2)) == 2
    dashboard.stop()
    dashboard.start()
    crash.play(115)
    assert titles(hook, 3) and titles(mailbox, 3)
    dashboard.stop()
    for target in (hook, mailbox):
        assert titles(target, 3) == [f"{each}: {WHERE}" for each in ("Incident", "Road blocked", "Incident over")]
        began, blocked, ended = (" ".join(text.split()) for _, text in target.got)
        assert "The delay is" in began and "with its tail at" in began and "JST" in began
        assert "Nothing gets through" in blocked and "km long" in blocked and "vehicle-hours were lost" in ended
        link = f"https://traffic.example.org/kc/incident?id={incident['id']}"
        assert all(link in each for each in (began, blocked, ended))


@pytest.mark.parametrize("minutes_since_noon", [125, 3000], ids=["backlog", "replay"])
def test_an_incident_that_is_over_raises_no_alarm_but_is_recorded(minutes_since_noon, alerting, hook):
    dashboard = alerting(hook.address)
    dashboard.crash.set_clock(minutes_since_noon).play(115)
    assert [each["state"] for each in dashboard.json("/api/v1/incidents")["incidents"]] == ["ended"]
    dashboard.stop()
    assert hook.got == []


def test_a_target_that_is_down_holds_up_no_other_and_gets_its_alert_after_a_kill(alerting, hook, mailbox):
    hook.is_down = True
    dashboard = alerting(hook.address, f"incidents={mailbox.address}", route=MARKUP)
    dashboard.crash.set_clock(15).play(15)
    assert "<b>@\N{ZERO WIDTH SPACE}everyone</b>" in titles(mailbox, 1)[0]
    shown = dashboard.until("/api/fleet", "alerts.txt line 2 (JSON)")
    shown += dashboard.until("/metrics", "kerbcast_alert_targets_failing 1.0")
    wait_for(lambda: hook.refused > 1)
    dashboard.kill()
    hook.is_down = False
    dashboard.start()
    assert len(titles(hook, 1)) == 1 and "line 2" not in dashboard.text("/api/fleet")
    dashboard.stop()
    assert len(mailbox.got) == 1 and SECRET not in shown + dashboard.log
    assert SECRET.encode() not in b"".join(each.read_bytes() for each in (dashboard.folder / "data").iterdir())


def test_equipment_problems_that_last_become_one_message_to_their_own_address(alerting, hook, mailbox):
    dashboard = alerting(f"Equipment = {hook.address}", f"incidents={mailbox.address}", flags=("--alert-after", "4s"))
    dashboard.send_status("blip", (), online=False)
    for number in range(25):
        dashboard.send_status(f"b{number}", [f"S{number}"], online=False)
    dashboard.send_status("blip", ())
    assert titles(hook, 1) == ["25 equipment problems"]
    lines = hook.got[0][1].splitlines()
    assert lines[0].startswith("Box b0: ") and lines[-2:] == ["There are 5 more.", f"{dashboard.url}/equipment"]
    dashboard.stop()
    dashboard.start().send_status("late", (), online=False)
    assert titles(hook, 2)[1:] == ["1 equipment problem"] and hook.got[1][1].startswith("Box late: ")
    assert mailbox.got == []


def test_stations_in_an_incident_are_no_equipment_problem(alerting, hook):
    dashboard = alerting(f"equipment={hook.address}")
    dashboard.crash.set_clock(35).play(35)
    assert "build a new bundle" not in dashboard.text("/api/fleet")
    dashboard.stop()
    dashboard.flags += "--alert-after", "2s"
    dashboard.start()
    time.sleep(1)
    dashboard.send_status("other", (), online=False)
    assert titles(hook, 1) == ["1 equipment problem"] and hook.got[0][1].startswith("Box other: ")


def test_one_command_sends_a_test_message_and_names_a_target_that_fails(hook, mailbox, tmp_path):
    (path := tmp_path / "alerts.txt").write_text(f"{hook.address}\r\n\r\nequipment={mailbox.address}\r\n", "utf-16")
    assert kerbcast("alerts", path).code == 0 and titles(hook, 1) == titles(mailbox, 1) == ["A test from Kerbcast"]
    hook.is_down = True
    done = kerbcast("alerts", path)
    assert done.code == 1 and "line 1 (JSON): FAILED" in done.out and "line 3 (E-Mail): sent" in done.out
    assert SECRET not in done.out + done.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"\nnosuch://{SECRET}", "line 2: is not one address"),
        (f"{SECRET}=nosuch://", "line 1: only incidents= or equipment="),
        ("# none", "must hold from 1 to 50 addresses"),
    ],
)
def test_a_bad_line_is_named_and_never_shown(text, cause, tmp_path):
    (tmp_path / "alerts.txt").write_text(text)
    done = kerbcast("alerts", tmp_path / "alerts.txt")
    assert done.code and cause in done.err and SECRET not in done.err
