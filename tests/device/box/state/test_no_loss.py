import os
import random
import resource
import time

from tests.support import series
from tests.support.box import wait_for
from tests.support.shipped import FIRMWARE

KILLS = int(os.environ.get("KERBCAST_KILLS", 15))


def test_kills_and_broker_restarts_change_no_message(real_broker, new_box, new_client):
    """Each kill falls at a seeded moment: during start-up, or among a burst of readings."""
    dice, readings = (
        random.Random(4),
        series.history(days=series.DAYS + KILLS).between(series.CUT, 2**40).readings()[: 40 * KILLS],
    )
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    for life in range(KILLS):
        burst = readings[40 * life : 40 * (life + 1)]
        if life % 3:
            box.until(lambda status: status["connected"])
        client.feed(burst[:20])
        time.sleep(dice.uniform(0, 0.03))
        client.feed(burst[20:])
        time.sleep(dice.uniform(0, 0.05 if life % 3 else 0.6))
        if life % 5 == 4:
            real_broker.stop()
        box.kill()
        if life % 5 == 4:
            real_broker.start()
            client.reconnected()
        box.spawn()
    expected = series.feed(series.machine(), readings)
    client.expect(len(expected))
    assert box.until(lambda status: status["connected"] and not status["outbox"]["depth"])["faults"] == []
    assert sorted(client.messages(), key=lambda message: message["seq"]) == expected


def test_three_days_with_the_uplink_down_arrive_in_order(real_broker, new_mosquitto, new_box, new_client):
    centre, readings = new_mosquitto("centre"), series.live(3 * 96)
    centre.start()
    subscriber, detector = new_client(centre), new_client(real_broker, ())
    box = new_box(real_broker.url, f'[uplink]\nurl = "{centre.url}"').start()
    centre.stop()
    expected = series.feed(series.machine(), readings)
    detector.feed(readings[:150])
    box.until_seq(100)
    box.kill()
    detector.feed(readings[150:])
    box.spawn()
    status = box.until_seq(len(expected))
    assert status["outbox"]["depth"] == len(expected) and str(centre.port) in status["last_connection_error"]
    centre.start()
    assert subscriber.expect(len(expected)) == expected
    box.until(lambda status: status["ok"] and not status["outbox"]["depth"])


def test_past_its_cap_the_outbox_drops_the_oldest_and_counts_them(real_broker, new_mosquitto, new_box, new_client):
    centre, expected = new_mosquitto("centre"), series.feed(series.machine(), series.live(60))
    centre.start()
    subscriber = new_client(centre)
    box = new_box(real_broker.url, f'[uplink]\nurl = "{centre.url}"\n[outbox]\nmax_messages = 20').start()
    centre.stop()
    new_client(real_broker, ()).feed(series.live(60))
    box.until_seq(len(expected))
    box.stop()
    assert box.start(bool).status()["outbox"] == {"depth": 20, "dropped": len(expected) - 20, "limit": 20}
    centre.start()
    assert subscriber.expect(20) == expected[-20:]


def test_a_denied_publish_stays_queued_and_is_reported(new_mosquitto, new_box, new_client, tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite #\ntopic deny kerbcast/v1/stations/+/+/day\n")
    broker = new_mosquitto(settings=f"allow_anonymous true\nacl_file {rules}")
    broker.start()
    box, client = new_box(broker.url).start(), new_client(broker)
    expected = series.feed(series.machine(), series.live(12))
    client.feed(series.live(12))
    wait_for(lambda: client.of_kind("forecast") == series.of_kind(expected, "forecast"))
    status = box.until(lambda status: status["outbox"]["depth"] == 3 and status["faults"])
    assert "denied publishing to kerbcast/v1/stations/S1/flow/day" in status["faults"][0]
    # The shipped rules have Mosquitto queue for the subscriber if the box is the first to connect again.
    rules.write_text((FIRMWARE / "mosquitto-box.acl").read_text())
    broker.stop()
    broker.start()
    client.expect(len(expected))
    assert client.of_kind("day") == series.of_kind(expected, "day")
    box.until(lambda status: status["ok"])


def test_thirty_days_with_the_uplink_down_on_a_nearly_full_disk(real_broker, new_mosquitto, new_box, new_client):
    """A limit on file size stands in for the disk. It is reached after some ten days, and is never lifted."""
    centre, readings = new_mosquitto("centre"), series.live(30 * 96 + 8)
    centre.start()
    subscriber, detector = new_client(centre), new_client(real_broker, ())
    box = new_box(real_broker.url, f'[uplink]\nurl = "{centre.url}"\n[outbox]\nmessages_per_s = 5000').start()
    centre.stop()
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))
    expected = series.feed(series.machine(), readings)
    detector.feed(readings[:-8])
    box.until_seq(len(expected) - 10)
    box.until_fault("state cannot be saved")
    centre.start()
    subscriber.expect(len(expected) - 10)
    detector.feed(readings[-8:])
    assert subscriber.expect(len(expected)) == expected
    box.until(lambda status: status["outbox"] == {"depth": 0, "dropped": 0, "limit": 1_100_000})
