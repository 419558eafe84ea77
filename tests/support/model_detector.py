"""A detector on a synthetic road that can be made to misbehave, for the simulation.

A fault acts at one of three stages, so that faults of different stages can overlap: the clock stamps an interval's
samples, the sensor may spoil them, and the link may delay or repeat them.
"""

from typing import NamedTuple

from msgspec.structs import replace

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.intake.reading import COUNT, HEARTBEAT, TOTAL, VEHICLE, Sample
from tests.support.series import STEP

SHARES = (0.45, 0.35, 0.2)
SHIFTS = (2 * STEP, HOUR_S, 5 * HOUR_S, 23 * HOUR_S, 7 * DAY_S, 365 * DAY_S, -HOUR_S, -3 * HOUR_S, -30 * 365 * DAY_S)
KINDS = ("counts", "counts", "totals", "speeds", "vehicles")
CLOCK, SENSOR, LINK = "clock", "sensor", "link"


class Fault(NamedTuple):
    name: str
    stage: str
    intervals: range  # counted from the start of its episode
    setting: object = None


def split(count, shares):
    parts = [int(count * share) for share in shares]
    return [count - sum(parts[1:]), *parts[1:]]


class ModelDetector:
    """``play`` gives the samples that arrive in the next interval of real time.

    ``truth`` holds what the road had, by its true time, and ``stamped`` by each time that it was stamped with.
    ``sound`` has the times whose samples all left the detector unspoilt and rightly stamped.
    """

    def __init__(self, dice, kind, readings):
        self._dice, self.kind, self._readings = dice, kind, iter(readings)
        self.lanes, self.span = dice.choice((1, 1, 3)), dice.choice((STEP, STEP, 300))
        self._offset, self._drift = dice.choice((0, 0, 7, -20, self.span // 2)), dice.choice((0, 0, 0.3))
        self._jitter, self._totals = dice.choice((0, 2)), [50_000] * self.lanes
        self._sent, self._delayed, self._factor, self._last_fault = [], [], 1.0, "start"
        self.time = self.value = None
        self.truth, self.stamped, self.sound = {}, {}, set()

    def choose_fault(self, stage, intervals):
        dice, by_interval = self._dice, self.kind != "vehicles"
        names = {CLOCK: ["wrong clock"], SENSOR: ["outage", "road works"], LINK: ["backlog", "repeats"]}
        if by_interval:
            names[SENSOR] += ["nulls", "absurd"]
        if by_interval and self.lanes > 1:
            names[SENSOR].append("dead lane")
            names[LINK].append("lanes in turn")
        if self.kind == "totals":
            names[SENSOR] += ["total glitch", "total reset", "total freeze"]
        elif self.kind == "counts" and self.lanes == 1 and self.span == STEP:
            names[SENSOR] += ["unsized samples", "unnamed lanes"]
        settings = {
            "wrong clock": dice.choice(SHIFTS),
            "road works": dice.choice((0.8, 1.0, 1.25)),
            "dead lane": (str(dice.randrange(self.lanes)), dice.choice(("absent", None, 0.0)[: 2 + self._is_flow()])),
            "backlog": dice.choice(("live first", "in order")) if by_interval else "in order",
        }
        name = dice.choice(names[stage])
        return Fault(name, stage, intervals, settings.get(name))

    def _is_flow(self):
        return self.kind != "speeds"

    def play(self, number=0, faults=()):
        active = {fault.stage: fault for fault in faults if number in fault.intervals}
        shift, sensor = active[CLOCK].setting if CLOCK in active else 0, active.get(SENSOR)
        if sensor and sensor.name == "road works":
            self._factor, sensor = sensor.setting, None
        if sensor and sensor.name == "total reset" and number == sensor.intervals[0]:
            self._totals = [0] * self.lanes
        if sensor and number == sensor.intervals[0]:
            self._frozen = list(map(float, self._totals))
        samples = self._measure(shift)
        if sensor:
            samples = self._spoil(samples, sensor)
        is_sound = not shift and not sensor
        link = active.get(LINK)
        overtakes = link is not None and link.setting == "live first" and number == link.intervals[-1]
        # A total needs the one before it, and a vehicle count the sign of life before it.
        needs_last = self.kind in ("totals", "vehicles") or self._last_fault == "unsized samples"
        if is_sound and not (needs_last and (self._last_fault or overtakes)):
            self.sound.add(self.time)
        self._last_fault, sent_before = "" if is_sound else (sensor or active[CLOCK]).name, self._sent
        self._sent = [*self._sent[-40:], *samples] if is_sound else []
        return self._carry(samples, number, link, sent_before)

    def _measure(self, shift):
        self.time, value = next(self._readings)
        self.value = round(value * self._factor) if self._is_flow() else round(value * self._factor, 1)
        self.truth[self.time], self._offset = self.value, self._offset + self._drift
        self.stamped.setdefault(self.time + shift, []).append(self.value)
        return self._vehicles(self.time + shift) if self.kind == "vehicles" else self._spans(self.time + shift)

    def _vehicles(self, start):
        seconds = sorted(self._dice.uniform(0, STEP) for _ in range(self.value))
        events = [
            Sample(start + int(second), 50.0, measure=VEHICLE, fraction_s=second % 1, key=f"{self.time} {number}")
            for number, second in enumerate(seconds)
        ]
        events += [Sample(start + second, None, measure=HEARTBEAT) for second in range(60, STEP + 1, 60)]
        return sorted(events, key=lambda event: event.time + event.fraction_s)

    def _spans(self, start):
        spans, samples, total = STEP // self.span, [], self.kind == "totals"
        for i, in_span in enumerate(split(round(self.value), [1 / spans] * spans)):
            stamp = start + i * self.span + round(self._offset) + self._dice.randint(-self._jitter, self._jitter)
            for lane, count in enumerate(split(in_span, SHARES[: self.lanes])):
                self._totals[lane] += count
                value, flow = (self._totals[lane] if total else count, None) if self._is_flow() else (self.value, count)
                facts = (self.span * (self.span < STEP), str(lane) * (self.lanes > 1), self.lanes, flow)
                samples.append(Sample(stamp + self.span * total, float(value), *facts, TOTAL if total else COUNT))
        return samples

    def _spoil(self, samples, fault):
        def all_read(value):
            return [replace(sample, value=value) for sample in samples]

        match fault.name:
            case "outage":
                return []
            case "nulls":
                return all_read(None)
            case "absurd":
                return all_read(-1.0)
            case "total glitch":
                return all_read(0.0)
            case "total freeze":
                return [replace(sample, value=self._frozen[int(sample.lane or 0)]) for sample in samples]
            case "dead lane":
                lane, value = fault.setting
                kept = [sample for sample in samples if sample.lane != lane or value != "absent"]
                return [replace(sample, value=value) if sample.lane == lane else sample for sample in kept]
            case "unsized samples":
                parts = enumerate(split(self.value, (0.4, 0.35, 0.25)))
                return [replace(samples[0], time=samples[0].time + 300 * i, value=float(part)) for i, part in parts]
            case "unnamed lanes":
                return [replace(samples[0], value=float(part)) for part in split(self.value, SHARES)]
        return samples

    def _carry(self, samples, number, fault, sent_before):
        if fault is None:
            return samples
        if fault.name == "repeats":
            return sent_before[-len(fault.intervals) :] + samples
        if number < fault.intervals[-1]:
            self._delayed += samples
            return []
        delayed, self._delayed = self._delayed, []
        if fault.name == "lanes in turn":
            return sorted(delayed + samples, key=lambda sample: sample.lane)
        return samples + delayed if fault.setting == "live first" else delayed + samples
