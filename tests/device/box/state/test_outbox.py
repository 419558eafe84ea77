import sqlite3
from types import SimpleNamespace

from kerbcast.box.faults import Faults
from kerbcast.box.sender import OutboxSender
from kerbcast.box.state.store import Store
from kerbcast.mqtt import events
from kerbcast.mqtt.events import Answered, Limits, Received, Up


class Wire(list):
    def publish(self, topic, payload, *_):
        self.append(payload)
        return SimpleNamespace(mid=len(self))

    ack = publish


def test_nothing_goes_out_before_its_commit_and_a_backlog_is_paced(tmp_path):
    store, wire, answered = Store(tmp_path, 1000, Faults()), Wire(), 0
    sender = OutboxSender(store, 10, Faults())
    sender.connected(Up("uplink", wire, Limits(5)))
    for number in range(100):
        store.post("topic", str(number))
    sender.send(0)
    assert not wire
    store.commit()
    for tick in range(301):
        sender.send(tick / 100)
        assert len(wire) - answered <= 5
        while answered < len(wire):
            answered += 1
            sender.answered(Answered(wire, answered, ""), tick / 100)
    assert wire == list(map(str, range(len(wire)))) and 39 <= len(wire) <= 40 and store.depth == 100 - len(wire)


def test_a_flood_is_dropped_past_the_limit_and_counted():
    queue, wire = events.Inbox(), Wire()
    for number in range(events.MAX_MESSAGES + 7):
        queue.put(Received(None, wire, "topic", b"{}", number, 0))
    assert (len(queue.take(0, 10**6)), queue.overflowed) == (events.MAX_MESSAGES, 7)


def test_a_vacuum_that_meets_a_full_disk_subtracts_nothing_twice(tmp_path):
    store = Store(tmp_path, 10**6, Faults())
    for _ in range(15_000):
        store.post("topic", "x" * 900)
    store.commit()
    # SQLite fails the vacuum, and only that, as a disk does that has no room left for its log.
    store._connection.set_authorizer(lambda _, name, *__: sqlite3.SQLITE_DENY * (name == "incremental_vacuum"))
    for queued in store.waiting(0, (), 15_000):
        store.delivered(queued)
    store.commit()
    store.post("topic", "new")
    store.commit(everything=True)
    assert store.depth == 1 and [queued.payload for queued in store.waiting(0, (), 5)] == ["new"]
