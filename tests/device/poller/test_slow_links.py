"""A sensor of NTCIP 1209 with no clock, many zones and slow replies, on a simulated clock."""

import asyncio
from pathlib import Path

import pytest

from kerbcast.box.config.controllers import Controller
from kerbcast.clock import parse_time
from kerbcast.poller import ntcip1209
from kerbcast.poller.follower import Follower, Rounds
from kerbcast.poller.snmp import MOST_OBJECTS
from tests.device.poller.conftest import SENSOR

CONTROLLER = Controller("127.0.0.1", 1, "ntcip-1209", Path(), {"S1": [1]}, "1", True, "km/h")
START = parse_time("2026-06-01T00:00:00Z")
RUNNING = set(range(13, 19))  # the poller starts within period 10, and may not have read every zone before 12 begins


class Sensor:
    """It takes the place of the agent. Each period counts as many vehicles as its number."""

    def __init__(self, zones, reply_s, length_s, stated_s=None, stagger_s=0.0, objects=MOST_OBJECTS):
        self.length_s, self.stated_s, self.stagger_s = length_s, stated_s or length_s, stagger_s
        self.request_s, self.objects, self.now = reply_s + 0.05, objects, START + 17.3
        sources = ntcip1209.sources(self, list(range(1, zones + 1)))
        self.followers = [Follower(CONTROLLER, each, None, self.clock, self.clock) for each in sources]
        self.published = {zone: [] for zone in range(1, zones + 1)}

    def clock(self):
        return self.now

    def opening(self, zone, number):
        return START + zone * self.stagger_s + (number - 10) * self.length_s

    def value(self, oid):
        if not oid.startswith(f"{SENSOR}.3.4.1."):
            return self.stated_s if oid.startswith(f"{SENSOR}.1.5.") else 5
        column, zone, entry, _ = map(int, oid.split(".")[-4:])
        number = int((self.now - self.opening(zone, 0)) // self.length_s) + 1 - entry
        return {3: 77, 4: number, 5: 125, 6: 885, 7: 2, 8: number}[column]

    async def get(self, oids, skips_errors=False):
        found = {}
        for first in range(0, len(oids), self.objects):
            self.now += self.request_s / 2
            found |= {oid: self.value(oid) for oid in oids[first : first + self.objects]}
            self.now += self.request_s / 2
        return found

    def run(self, periods):
        async def poll():
            rounds = Rounds(self, self.followers, self.clock)
            while self.now < START + periods * self.length_s:
                self.now += rounds.pause_s
                for period in changed[1] if (changed := await rounds.step()) else ():
                    self.published[next(iter(period.detectors))].append(period)

        asyncio.run(poll())
        return self

    def numbers(self, zone):
        """Of the periods that were published, each checked against the span that it really covers."""
        numbers = [period.detectors[zone].flow for period in self.published[zone]]
        for number, period in zip(numbers, self.published[zone], strict=True):
            assert period.length_s == self.length_s
            assert abs(period.start - self.opening(zone, number)) <= max(8, 0.1 * self.length_s)
        assert numbers == sorted(set(numbers))
        return numbers

    def faults(self):
        return [fault for follower in self.followers for fault in follower.faults()]


@pytest.mark.parametrize("stagger_s", [0, 0.9])
@pytest.mark.parametrize(
    ("zones", "reply_s", "length_s"),
    [
        *((zones, reply_s, 60) for zones in (1, 4, 16, 32) for reply_s in (0.01, 0.25, 0.5)),
        *((16, 0.25, 20), (16, 1.0, 60), (64, 0.25, 60), (64, 1.0, 300), (128, 0.5, 300), (48, 1.9, 900)),
    ],
)
def test_every_period_of_every_zone_is_published_once_the_poller_is_running(zones, reply_s, length_s, stagger_s):
    sensor = Sensor(zones, reply_s, length_s, stagger_s=stagger_s).run(12)
    for zone in sensor.published:
        assert set(sensor.numbers(zone)) >= RUNNING, zone
    assert not sensor.faults()


@pytest.mark.parametrize("length_s", [50, 72, 300])
def test_a_slow_link_does_not_make_a_wrongly_stated_length_pass(length_s):
    sensor = Sensor(32, 0.5, length_s, stated_s=60).run(12)
    assert all(len(sensor.numbers(zone)) >= 7 for zone in sensor.published)


def test_a_sensor_that_takes_one_object_a_request_is_read():
    sensor = Sensor(16, 0.25, 120, objects=1).run(12)
    assert all(set(sensor.numbers(zone)) >= RUNNING for zone in sensor.published)


def test_a_link_too_slow_for_its_periods_is_a_fault_and_promises_nothing():
    sensor = Sensor(64, 1.0, 20).run(200)
    assert not any(sensor.numbers(zone) for zone in sensor.published)
    assert len(sensor.faults()) == 64 and not any("timed" in text for f in sensor.followers for text in f.warnings())
