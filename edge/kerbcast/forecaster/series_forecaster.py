"""One series' state machine: readings in, messages out. It does no I/O and never looks at a clock."""

import json
import math
from typing import Any

from kerbcast.bundle import Bundle, archive
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, format_time
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster.health import FAULTS, INCIDENT, OK, SILENT, STATES, STUCK, ZEROS
from kerbcast.forecaster.intake import Intake, Interval
from kerbcast.forecaster.reading import Sample
from kerbcast.forecaster.state import SeriesState
from kerbcast.models.bank import LATE_DAYS

Message = dict[str, Any]
MESSAGE_VERSION = 1
STATE_FORMAT, STATE_VERSION = "kerbcast state", 1

MAX_AHEAD_S = 10 * 365 * DAY_S
JUMP_S = DAY_S  # a reading further ahead than this is served, but on trial
JUMP_PROOFS = 3  # until this many more have followed it
SILENT_INTERVALS = 2
_WIDENING_S = 3 * HOUR_S

encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


class SeriesForecaster:
    """What ``run``, ``replay`` and ``backtest`` all drive. Its state is a function of its bundle and its inputs."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle_id, self.task, self.series = bundle.id, bundle.task, bundle.task.series
        self.interval_s = bundle.task.calendar.interval_s
        try:
            self.learned = SeriesState(bundle)
        except BundleError as error:
            raise BundleError(f"{bundle.name}: {error}") from None
        self._intake = Intake(bundle.task)
        self._heading: Message = {"station": self.series.station, "variable": self.series.variable}
        self._footing: Message = {"interval_s": self.interval_s, "schema": MESSAGE_VERSION}
        if bundle.task.unit:
            self._footing["unit"] = bundle.task.unit
        self.seq = 0
        self.state = OK
        self.time = self.learned.time  # of the newest interval that a reading closed
        self.built_until = self.time
        self.silent_intervals = 0
        self._live = False  # whether any reading has come since the bundle was built
        self._hour = self._hour_after(self.learned.bank.head)
        self._before_jump: Parts | None = None
        self._before_silence: Parts | None = None
        self._proofs = 0
        self._changes = 0
        self._unprepared = False

    @property
    def changes(self) -> int:
        """Rises whenever an input changes the state; a repeat leaves it."""
        return self._changes + self._intake.changes

    def take(self, sample: Sample) -> list[Message]:
        """Raises ``ReadingError``, having changed nothing, if the sample is refused."""
        self._check_time(sample.time)
        self.prepare()
        return [message for interval in self._intake.add(sample) for message in self._close(interval)]

    def prepare(self) -> None:
        """Do the learning that a forecast need not wait for. If not called, the next input does it first."""
        if self._unprepared:
            self._unprepared = False
            self.learned.bank.make_room()
            self.learned.stack.prepare()

    def _check_time(self, time: int) -> None:
        if time > self.time + MAX_AHEAD_S:
            distance = "more than 10 years after"
        elif time < self.time - LATE_DAYS * DAY_S and not self._contradicts_jump(time):
            distance = f"more than {LATE_DAYS} days before"
        else:
            return
        raise ReadingError(f"{format_time(time)} is {distance} the newest reading, {format_time(self.time)}", "time")

    def _contradicts_jump(self, time: int) -> bool:
        """Whether a reading carries on from before the jump, which then was a wrong stamp and not an outage."""
        if self._before_jump is None:
            return False
        before: int = self._before_jump["marks"].settings["time"]
        return before < time < self.time - JUMP_S / 2 and time - before < self.time - time

    def _close(self, interval: Interval) -> list[Message]:
        learned, time = self.learned, interval.time
        if self._contradicts_jump(time):
            assert self._before_jump is not None
            learned.load(self._before_jump)
            self.time, self._before_jump, self._before_silence = learned.time, None, None
        if time <= self.time:
            self._learn_late(interval)
            return []
        self._end_silence()
        self.silent_intervals = 0
        if time - self.time > JUMP_S:
            self._before_jump, self._proofs = self._before_jump or learned.save(), 0
        elif self._before_jump is not None:
            self._proofs += 1
            if self._proofs >= JUMP_PROOFS:
                self._before_jump = None
        self.time, self._live = time, True
        fault = learned.advance(time, interval.value)
        missing = math.isnan(interval.value)
        state = fault or (INCIDENT if learned.detector.incident else OK)
        if missing and (self.state in FAULTS or time - learned.value_time >= SILENT_INTERVALS * self.interval_s):
            state = self.state if self.state in FAULTS else SILENT
        reason = fault or ("incomplete" if not interval.whole else "missing" if missing else None)
        return self._publish(None if missing else interval.value, reason, state)

    def _learn_late(self, interval: Interval) -> None:
        position = self.learned.bank.position_at(interval.time)
        if position is not None and math.isnan(self.learned.bank.values[position]):
            self._end_silence()
            self._changes += self.learned.fill(interval.time, interval.value)

    def _end_silence(self) -> None:
        if self._before_silence is not None:
            self.learned.load(self._before_silence)
            self._before_silence = None
            self._changes += 1

    def silence(self, intervals: int) -> list[Message]:
        """This many more intervals have passed with no reading: forecast from the last of them.

        It is all undone when a reading comes, since the box's sense of time may have run ahead of the detector's.
        """
        self.prepare()
        self.silent_intervals += intervals
        self._changes += 1
        state = SILENT if self.silent_intervals >= SILENT_INTERVALS else self.state
        if not self._live:  # with no reading yet, there is no telling what time it is
            return self._announce(state)
        self._before_silence = self._before_silence or self.learned.save()
        self.learned.advance(self.time + self.silent_intervals * self.interval_s, math.nan)
        return self._publish(None, SILENT, state)

    def _publish(self, observed: float | None, reason: str | None, state: str) -> list[Message]:
        self._changes += 1
        self._unprepared = True
        messages = [self._forecast(observed, reason)]
        if not 0 <= self.learned.time + self.interval_s - self._hour < HOUR_S:
            self._hour = self._hour_after(self.learned.bank.head)
            messages.append(self._day())
        return messages + self._announce(state)

    def _message(self, kind: str) -> Message:
        self.seq += 1
        origin = format_time(self.learned.time)
        return {
            "kind": kind,
            **self._heading,
            "seq": self.seq,
            "bundle": self.bundle_id,
            "origin": origin,
            **self._footing,
        }

    def _forecast(self, observed: float | None, reason: str | None) -> Message:
        learned, task = self.learned, self.task
        bank, origin = learned.bank, learned.time
        widening = 2 - math.exp((learned.value_time - origin) / _WIDENING_S)
        rows = learned.stack.forecast(bank.head, widening).tolist()
        if reason is None:
            if math.isnan(sum(bank.values[bank.head - bank.slots // 24 : bank.head].tolist())):
                reason = "gap"
            elif learned.stack.fault:
                reason = "no_trees"
        message = self._message("forecast")
        message["observed"] = (
            observed if observed is None else int(observed) if observed.is_integer() else round(observed, 4)
        )
        message |= {"quality": "degraded", "reason": reason} if reason else {"quality": "ok"}
        message["level"] = task.level
        message["forecasts"] = [
            {
                "horizon_s": horizon,
                "time": format_time(origin + horizon),
                "value": value,
                "lower": lower,
                "upper": upper,
            }
            for horizon, (value, lower, upper) in zip(task.horizons_s, rows, strict=True)
        ]
        return message

    def _hour_after(self, position: int) -> int:
        """When the local hour of the next interval began."""
        bank = self.learned.bank
        return bank.time_of(position + 1) - bank.slot_of(position + 1) % (bank.slots // 24) * self.interval_s

    def _day(self) -> Message:
        learned = self.learned
        values, lower, upper = learned.day.forecast(learned.bank.head + 1).tolist()
        start = format_time(learned.time + self.interval_s)
        curve = {"start": start, "level": learned.day.level, "values": values, "lower": lower, "upper": upper}
        return self._message("day") | curve

    def _announce(self, state: str) -> list[Message]:
        if state == self.state:
            return []
        detector, learned = self.learned.detector, self.learned
        since = {
            SILENT: learned.value_time + self.interval_s,
            STUCK: detector.since,
            ZEROS: detector.since,
            INCIDENT: learned.time - max(abs(detector.outside) - 1, 0) * self.interval_s,
        }.get(state, learned.time)
        change: Message = {"state": state, "previous": self.state, "since": format_time(int(since))}
        if state == INCIDENT:
            change["direction"] = "above" if detector.incident > 0 else "below"
        self.state = state
        return [self._message("detector") | change]

    def snapshot(self) -> bytes:
        self.prepare()
        settings = {"bundle": self.bundle_id, "unit": self.task.unit, "seq": self.seq, "state": self.state}
        settings |= {"time": self.time, "silent_intervals": self.silent_intervals, "live": self._live}
        parts = Parts(machine=Part(settings | {"hour": self._hour, "proofs": self._proofs}), intake=self._intake.save())
        for prefix, saved in (
            ("now.", self.learned.save()),
            ("jump.", self._before_jump),
            ("silence.", self._before_silence),
        ):
            parts |= (saved or Parts()).prefixed(prefix)
        return archive.pack(STATE_FORMAT, STATE_VERSION, parts, compression=1)

    def restore(self, snapshot: bytes) -> None:
        """Resume a new machine from a snapshot. Another bundle's gives ``seq`` and the readings newer than this one."""
        parts, _ = archive.unpack(STATE_FORMAT, STATE_VERSION, snapshot)
        forecaster = parts["machine"]
        self.seq, self.state = forecaster.integer("seq", 0, 2**53), forecaster.text("state", STATES)
        now, before_jump, before_silence = (parts.under(prefix) for prefix in ("now.", "jump.", "silence."))
        if forecaster.text("bundle") == self.bundle_id:
            self.learned.load(now)
            self._before_jump, self._before_silence = before_jump or None, before_silence or None
        else:
            self._carry_over(forecaster, before_silence or now, before_jump)
        if self.learned.time >= forecaster.integer("time", 0, LAST_TIME) and forecaster.settings["time"] >= self.time:
            self.time, self._hour = forecaster.settings["time"], forecaster.integer("hour", 0, LAST_TIME)
            self.silent_intervals, self._live = (
                forecaster.integer("silent_intervals", 0, 2**31),
                forecaster.flag("live"),
            )
            self._proofs = forecaster.integer("proofs", 0, JUMP_PROOFS)
            self._intake.load(parts["intake"])

    def _carry_over(self, forecaster: Part, now: Parts, before_jump: Parts) -> None:
        unit = self.task.unit
        if unit and forecaster.text("unit") not in ("", unit):
            return
        if before_jump:
            self.learned.carry_over(before_jump)
            self._before_jump = self.learned.save()
        self.learned.carry_over(now)
