"""A series' present level against its bundle's. Everything else adapts to a slow fade, so only this shows one."""

import numpy as np

from kerbcast.arrays import Floats2
from kerbcast.forecaster.watch.hours import Hours
from kerbcast.models.bank import Bank

LEVEL_HOURS = 7 * 24


def hourly_profile(bank: Bank) -> Floats2 | None:
    """By kind of day and hour, from a bank that holds only its bundle's history; None with under a day of that."""
    if bank.head - bank.margin < bank.slots:
        return None
    by_hour: Floats2 = bank.weekly_profile().reshape(-1, 24, bank.slots // 24).mean(axis=2).astype(np.float32)
    return by_hour


def level_ratio(hours: Hours, profile: Floats2, after: int) -> float | None:
    """The hours from after a time, over what the profile has for them; None if there are none."""
    counted = (hours.starts > after) & (hours.means == hours.means)
    usual = float(profile[hours.kinds, hours.of_day][counted].sum())
    return float(hours.means[counted].sum()) / usual if usual > 0 else None
