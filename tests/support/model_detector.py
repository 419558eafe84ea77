"""A detector on a synthetic road that can be made to misbehave, for the simulation."""

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.intake.reading import COUNT, TOTAL, Sample
from tests.support.series import STEP

SHARES = (0.45, 0.35, 0.2)
SHIFTS = (2 * STEP, HOUR_S, 5 * HOUR_S, 23 * HOUR_S, 7 * DAY_S, 365 * DAY_S, -HOUR_S, -3 * HOUR_S, -30 * 365 * DAY_S)


class ModelDetector:
    """Each method plays some intervals, and yields bursts: lists of samples that arrive together.

    ``counted`` holds, by the time that it was stamped with, each count that the road truly had.
    """

    def __init__(self, dice, readings):
        self._dice, self._readings = dice, iter(readings)
        self.lanes, self.span = dice.choice((1, 1, 3)), dice.choice((STEP, STEP, 300))
        self.measure = dice.choice((COUNT, COUNT, TOTAL))
        self._offset, self._drift = dice.choice((0, 0, 7, -20, self.span // 2)), dice.choice((0, 0, 0.3))
        self._jitter, self._totals = dice.choice((0, 2)), [50_000] * self.lanes
        self._sent, self._factor = [], 1.0
        self.time = self.count = None
        self.counted = {}

    def faults(self):
        found = [self.wrong_clock, self.outage, self.backlog, self.repeats, self.nulls, self.absurd, self.road_works]
        if self.lanes > 1:
            found += [self.dead_lane, self.lanes_in_turn]
        if self.measure == TOTAL:
            found += [self.total_glitch, self.total_reset]
        elif self.lanes == 1 and self.span == STEP:
            found += [self.unsized_samples, self.unnamed_lanes]
        return found

    def _split(self, count, shares):
        parts = [int(count * share) for share in shares]
        return [count - sum(parts[1:]), *parts[1:]]

    def _interval(self, shift=0):
        self.time, count = next(self._readings)
        self.count, self._offset = round(count * self._factor), self._offset + self._drift
        self.counted.setdefault(self.time + shift, set()).add(self.count)
        spans, samples = STEP // self.span, []
        for i, in_span in enumerate(self._split(self.count, [1 / spans] * spans)):
            stamp = (
                self.time
                + shift
                + i * self.span
                + round(self._offset)
                + self._dice.randint(-self._jitter, self._jitter)
            )
            for lane, value in enumerate(self._split(in_span, SHARES[: self.lanes])):
                self._totals[lane] += value
                total = self.measure == TOTAL
                facts = (self.span * (self.span < STEP), str(lane) * (self.lanes > 1), self.lanes, None, self.measure)
                samples.append(Sample(stamp + self.span * total, float(self._totals[lane] if total else value), *facts))
        self._sent = [*self._sent[-40:], *samples] if not shift else []
        return samples

    def _spoilt(self, length, change):
        for _ in range(length):
            samples = [sample for sample in map(change, self._interval()) if sample]
            self._sent = []
            yield samples

    def healthy(self, length):
        for _ in range(length):
            yield self._interval()

    def wrong_clock(self, length):
        shift = self._dice.choice(SHIFTS)
        for _ in range(length):
            yield self._interval(shift)

    def outage(self, length):
        yield from self._spoilt(length, lambda _: None)

    def backlog(self, length):
        kept = []
        for _ in range(length):
            kept += self._interval()
            yield []
        live = self._interval()
        yield self._dice.choice((live + kept, kept + live))

    def repeats(self, length):
        again = self._sent[-length:]
        yield again + self._interval()

    def nulls(self, length):
        yield from self._spoilt(length, lambda sample: sample._replace(value=None))

    def absurd(self, length):
        yield from self._spoilt(length, lambda sample: sample._replace(value=-1.0))

    def road_works(self, length):
        self._factor = self._dice.choice((0.8, 1.0, 1.25))
        yield from self.healthy(length)

    def dead_lane(self, length):
        dead = str(self._dice.randrange(self.lanes))
        change = self._dice.choice((lambda _: None, lambda s: s._replace(value=None), lambda s: s._replace(value=0.0)))
        yield from self._spoilt(length, lambda sample: change(sample) if sample.lane == dead else sample)

    def lanes_in_turn(self, length):
        kept = []
        for number in range(length, 0, -1):
            kept += self._interval()
            yield sorted(kept, key=lambda sample: sample.lane) if number == 1 else []

    def total_glitch(self, length):
        yield from self._spoilt(length, lambda sample: sample._replace(value=0.0))

    def total_reset(self, length):
        self._totals = [0] * self.lanes
        yield self._interval()

    def unsized_samples(self, length):
        for _ in range(length):
            (sample,) = self._interval()
            parts, self._sent = self._split(self.count, (0.4, 0.35, 0.25)), []
            yield [sample._replace(time=sample.time + 300 * i, value=float(part)) for i, part in enumerate(parts)]

    def unnamed_lanes(self, length):
        for _ in range(length):
            (sample,) = self._interval()
            parts, self._sent = self._split(self.count, SHARES), []
            yield [sample._replace(value=float(part)) for part in parts]
