from types import SimpleNamespace

from kerbcast.box import inbox
from kerbcast.box.courier import Courier
from kerbcast.box.faults import Faults
from kerbcast.box.keeper import SNAPSHOT_EVERY, Keeper
from kerbcast.box.link import Answered, Received, Up
from kerbcast.box.side_files import SeqMarks
from kerbcast.box.store import Store
from kerbcast.box.topics import Topics
from kerbcast.reading import Sample
from tests.rig import series


class Wire(list):
    def publish(self, topic, payload, **_):
        self.append(payload)
        return SimpleNamespace(mid=len(self))

    ack = publish


def test_nothing_goes_out_before_its_commit_and_a_backlog_is_paced(tmp_path):
    store, wire, answered = Store(tmp_path, 1000, Faults()), Wire(), 0
    courier = Courier(store, 10, Faults())
    courier.connected(Up(None, wire, 5))
    for number in range(100):
        store.post("topic", str(number))
    courier.send(0)
    assert not wire
    store.commit()
    for tick in range(301):
        courier.send(tick / 100)
        assert len(wire) - answered <= 5
        while answered < len(wire):
            answered += 1
            courier.answered(Answered(wire, answered, ""), tick / 100)
    assert wire == list(map(str, range(len(wire)))) and 39 <= len(wire) <= 40 and store.depth == 100 - len(wire)


def test_a_restart_replays_a_bounded_number_of_inputs(tmp_path):
    def keeper():
        store, machine = Store(tmp_path, 10, Faults()), series.machine()
        made = Keeper(store, SeqMarks(tmp_path, Faults()), Topics(), Faults())
        assert made.adopt(machine)
        return made, store, machine

    (first, store, machine), readings = keeper(), series.live(1010)
    for reading in readings[:1000]:
        first.note(machine, Sample(*reading), machine.take(Sample(*reading)))
        first.do_chore()
        first.commit()
    store.close()
    _, store, resumed = keeper()
    assert 0 < len(store.saved_events("S1/flow")) < 1.25 * SNAPSHOT_EVERY
    assert series.feed(resumed, readings[1000:]) == series.feed(machine, readings[1000:])


def test_a_flood_is_dropped_past_the_limit_and_counted():
    queue, wire = inbox.Inbox(), Wire()
    for number in range(inbox.MAX_MESSAGES + 7):
        queue.put(Received(None, wire, "topic", b"{}", number, 0))
    assert (len(queue.take(0, 10**6)), queue.overflowed) == (inbox.MAX_MESSAGES, 7)
