"""What a box asks its uplink for: where each series' ``seq`` had got to, and the orders that its session did not keep.

The first is in case its state is missing or out of date. The outbox waits for the answer, as its messages may have to
be renumbered. A broker is silent both when it has no message of a series and when its ACL hides them, as it does for a
station that has moved here until the ACL is edited. So a series is *unproven* until the broker has shown or taken one
of its messages, and until then the box asks again just before each attempt to publish.
"""

from collections.abc import Iterable

from kerbcast.box.brokers import Brokers
from kerbcast.box.state.journal import Journal
from kerbcast.files import unicode_text
from kerbcast.mqtt.events import Received, Subscribed, Up
from kerbcast.mqtt.messages import seq_in
from kerbcast.mqtt.orders import read_index
from kerbcast.mqtt.retained import RetainedReader
from kerbcast.series import SeriesId

_KINDS = ("forecast", "day", "detector")
_ANSWER_STANDS_S = 1.0  # for an unproven series; an ACL that is edited within this time could still go unnoticed
_BLIND = (
    "the broker does not give this box its own retained messages, so after lost state its seq could repeat; "
    "let it read its status and its stations' topics"
)


class CatchingUp:
    """Call ``advance`` often while it is ``busy``."""

    def __init__(self, brokers: Brokers, journal: Journal) -> None:
        self._brokers, self._journal, self._reader = brokers, journal, RetainedReader()
        self._series_of: dict[str, SeriesId] = {}  # by the topics of its messages
        self._newest: dict[SeriesId, tuple[int, str]] = {}  # the seq and the text that the broker has
        self._unproven: dict[SeriesId, float | None] = {}  # when the broker last answered; None while it is asked
        self._is_checking_seq = self._is_looking_for_orders = False

    @property
    def busy(self) -> bool:
        return bool(self._reader.pending and self._brokers.uplink)

    @property
    def holds_outbox(self) -> bool:
        return self._is_checking_seq

    @property
    def warnings(self) -> list[str]:
        return [_BLIND] if self._reader.is_blind else []

    def check_seq_of(self, series: SeriesId) -> None:
        topics = [self._brokers.topics.output(series, kind) for kind in _KINDS]
        self._series_of |= dict.fromkeys(topics, series)
        self._reader.ask(topics)
        self._is_checking_seq, self._unproven[series] = True, None

    def may_publish(self, topics: Iterable[str], now: float) -> bool:
        """False if the broker has first to be asked about one of these topics' series, which this then begins."""
        for series in {self._series_of.get(topic) for topic in topics} if self._unproven else ():
            if series in self._unproven and now - (self._unproven[series] or now) > _ANSWER_STANDS_S:
                self.check_seq_of(series)
        return not self._is_checking_seq

    def note_published(self, topic: str) -> None:
        """The broker has taken a message."""
        if series := self._series_of.get(topic):
            self._unproven.pop(series, None)

    def connected(self, up: Up | None, now: float) -> None:
        self._reader.connected(up, self._brokers.status_topic, now)
        self._is_looking_for_orders = False

    def answered(self, answer: Subscribed, now: float) -> None:
        self._reader.answered(answer, now)

    def take(self, event: Received, now: float) -> bool:
        """Whether the message was for this alone."""
        topics, box = self._brokers.topics, self._brokers.box
        if event.retained and self._brokers.is_own_status(event):
            self._reader.probe_came(now)
        elif event.topic == topics.order_index(box):
            self._reader.ask(topics.updates(box) + path for path in read_index(event.payload))
            return True
        elif series := self._series_of.get(event.topic):
            if event.retained:
                self._note_output(series, event.payload)
            return True
        return False

    def _note_output(self, series: SeriesId, payload: bytes) -> None:
        self._unproven.pop(series, None)
        if (seq := seq_in(payload)) > self._newest.get(series, (0,))[0]:
            self._newest[series] = seq, unicode_text(payload, "replace")

    def advance(self, now: float) -> None:
        self._advance_orders(now)
        self._reader.advance(now)
        if self._is_checking_seq and self._series_of.keys().isdisjoint(self._reader.pending):
            self._is_checking_seq = False
            self._unproven = {series: answered_at or now for series, answered_at in self._unproven.items()}
        while self._newest and not self._is_checking_seq:  # one that comes after all the waiting still counts
            series, (seq, payload) = self._newest.popitem()
            self._journal.continue_after(series, seq, payload)

    def _advance_orders(self, now: float) -> None:
        brokers = self._brokers
        if not (brokers.may_have_missed_orders and brokers.uplink) or self._reader.is_resting(now):
            return
        if not self._is_looking_for_orders:
            served = (brokers.topics.update(brokers.box, series) for series in self._journal.forecasters)
            self._reader.ask([brokers.topics.order_index(brokers.box), *served])
            self._is_looking_for_orders = True
        elif not self._reader.pending:
            self._is_looking_for_orders = False
            brokers.note_orders_seen()
