"""When the models are not to be believed, and the forecast stays at the last reading.

The models have learned that jams end. That is right for nearly every jam, and wrong for a major incident, road works or
a storm. So each jam is given a *severity*, which grows with its depth and its length. Once it is severe, and unless it
is easing, the forecast is no better than the present: first for the next quarter of an hour, and then further ahead.

For example, a crawl at 9 mph where 65 is usual gains 1.6 an hour. It is held in full 15 minutes ahead after an hour,
and 60 minutes ahead after four hours. The band still reaches to the recovery that the models expect.
"""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles
from kerbcast.bank.bank import Bank
from kerbcast.clock import HOUR_S
from kerbcast.kernels.layout import EXPECTED, from_working
from kerbcast.variables import JAM_SHARE

_SEVERE = 0.75  # holding begins at this severity for each _NEAR_S of the horizon, and is complete at twice that
_NEAR_S = 900
_LONGEST_DAYS = 2  # of a jam that count towards its severity
_DEEPEST = 20.0  # times the usual; a standstill counts as this deep
_EASING = (0.05, 0.2)  # holding is let go as a reading comes back by these shares of the way to free flow
_NEW_DAYS, _HELD_WHILE_NEW_S = 4, 600  # for so many days, a station is held in full this far ahead, and less further on
_INCIDENT_RATIO, _INCIDENT_HOURS = 1.3, 3  # a route's severity grows above so many times its usual, over its last hours
_SEVERE_FOR_A_ROUTE = 0.3  # at which it is held in full
_EASED_TO, _EASED_WITHIN_S = (0.7, 0.85), 1200  # a route is let go between these shares of its worst in this time


class Hold(NamedTuple):
    """How far a forecast is drawn to the last reading."""

    reading: float  # in the base regime
    shares: Doubles  # for each horizon, from 0 for not at all to 1 for all the way
    side: int  # only a forecast better than the reading is drawn, where a jam lies on this side; 0 draws any


def hold_in_jam(bank: Bank, free_flow: float, jam_line: float, run: tuple[int, float] | None) -> Hold | None:
    """For a forecast from the bank's newest interval; None unless that is in a severe jam.

    ``run`` is the first position and the value of a run of equal readings that has been kept out of the bank. It may be
    a stuck detector, but it may also be a standstill.
    """
    side, per_hour = bank.variable.jam_side, bank.slots // 24
    newest = run[1] if run else bank.values.item(bank.head)
    if side * (newest - jam_line) <= 0:  # a missing reading passes, so that one gap does not end a hold
        return None
    first = max(bank.head + 1 - _LONGEST_DAYS * bank.slots, bank.margin)
    values = bank.values[first : bank.head + 1].astype(np.float64)
    if run:
        values[max(run[0] - first, 0) :] = run[1]
    start = np.flatnonzero(side * (values - jam_line) <= 0).max(initial=-1) + 1
    in_jam = start + np.flatnonzero(~np.isnan(values[start:]))
    last_hour = values[in_jam[in_jam >= len(values) - per_hour]]
    if len(in_jam) < 2 or not len(last_hour):
        return None
    usual, least = bank.from_working(bank.tracks[EXPECTED, first + in_jam]), 1e-9
    times_worse = ((values[in_jam] + least) / (usual + least)) ** side
    severity = np.log(JAM_SHARE * times_worse.clip(1 / JAM_SHARE, _DEEPEST)).sum() * bank.calendar.interval_s / HOUR_S
    if severity <= _SEVERE:
        return None
    reading, level = float(last_hour[-1]), float(np.sort(last_hour)[len(last_hour) // 2])
    is_steady = np.interp((reading - level) / (free_flow - level), _EASING, (1.0, 0.0))
    needed = _SEVERE * np.maximum(bank.steps * bank.calendar.interval_s / _NEAR_S, 1)
    return Hold(reading, is_steady * (severity / needed - 1).clip(0, 1), side)


def hold_in_incident(bank: Bank, in_jam: Hold | None) -> Hold | None:
    """For a route, whose trips must be no worse than a sign's plain sum. ``in_jam`` is the hold that it has already.

    A route's sum takes in the free road around a jam, so it is held sooner than a station, and at every horizon at
    once. At twice its usual time that takes 40 minutes, and at four times 15. It is let go as it falls from its recent
    worst.
    """
    interval_s, reading = bank.calendar.interval_s, bank.values.item(bank.head)
    if not reading > _INCIDENT_RATIO * from_working(bank.tracks.item(EXPECTED, bank.head), bank.units):
        return in_jam
    recent = slice(bank.head + 1 - _INCIDENT_HOURS * HOUR_S // interval_s, bank.head + 1)
    values, usual = bank.values[recent], bank.from_working(bank.tracks[EXPECTED, recent])
    excess = np.log(np.maximum(values, 1e-9) / np.maximum(_INCIDENT_RATIO * usual, 1e-9))
    severity = np.nansum(excess[np.flatnonzero(excess <= 0).max(initial=-1) + 1 :]) * interval_s / HOUR_S
    is_steady = np.interp(reading / np.nanmax(values[-max(_EASED_WITHIN_S // interval_s, 1) :]), _EASED_TO, (0.0, 1.0))
    shares = np.full(len(bank.steps), is_steady * min(severity / _SEVERE_FOR_A_ROUTE, 1))
    return Hold(reading, np.maximum(shares, in_jam.shares) if in_jam else shares, bank.variable.jam_side)


def hold_in_first_days(bank: Bank, jam_line: float, in_jam: Hold | None) -> Hold | None:
    """A new station's first reading stands in for its profile, until it has seen that time of day.

    If that reading was in a jam, the models would expect the jam to return at any moment, and the next day's profile is
    still drawn towards it. A speed or a travel time is best forecast as itself until then. After that its profile has
    each of a few days' jams in it, which helps an hour ahead but not in the next minutes. A count is never held, as
    its rise and fall are plain from the last few readings. ``in_jam`` is the hold that the series has already.
    """
    first = bank.experience().first
    days = (bank.head - first) / bank.slots
    if bank.variable.follows_demand or days > _NEW_DAYS:
        return in_jam
    recent = bank.values[max(bank.head - bank.slots // 24, bank.margin) : bank.head + 1]
    recent = recent[~np.isnan(recent)]
    began_in_a_jam = bank.variable.jam_side * (bank.values.item(first) - jam_line) > 0
    shares = np.minimum(_HELD_WHILE_NEW_S / (bank.steps * bank.calendar.interval_s), 1)
    if days <= (2 if began_in_a_jam else 1):
        shares[:] = 1
    if not len(recent):
        return in_jam
    return Hold(float(recent[-1]), np.maximum(shares, in_jam.shares) if in_jam else shares, 0)
