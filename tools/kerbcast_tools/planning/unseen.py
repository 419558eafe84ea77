"""Cautions for the days ahead that a series' past says little about."""

from itertools import groupby

from kerbcast.clock import HOUR_S
from kerbcast.forecaster.output.outlook import Outlook
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.kernels.layout import FIRST_REST_DAY
from kerbcast_tools.phrases import listed, long_date

_BANDS_ARE_WIDE = "Those rows are guesses: their bands hold all that the road has read, and their column known is false"


def named_days(forecaster: SeriesForecaster, outlook: Outlook) -> dict[int, str]:
    """Those of an outlook, by date."""
    calendar, bank = forecaster.task.calendar, forecaster.model.bank
    dates = range(calendar.date(int(outlook.times[0])), calendar.date(int(outlook.times[-1])) + 1)
    return {date: name for date in dates if (name := bank.name_of_date(date))}


def cautions_of_unseen(forecaster: SeriesForecaster, outlook: Outlook) -> list[str]:
    """Of hours that have never been read, of the user's named days that have not, and of dates that have run out."""
    bank, calendar, found = forecaster.model.bank, forecaster.task.calendar, []
    if not outlook.is_known.all():
        hours: dict[str, set[int]] = {"working days": set(), "weekends and holidays": set()}
        for time in outlook.times[~outlook.is_known].tolist():
            is_resting = calendar.kind(calendar.date(time)) >= FIRST_REST_DAY
            hours[list(hours)[is_resting]].add((time + calendar.offset(time)) // HOUR_S % 24)
        when = listed([f"on {sort}{_in_words(unseen)}" for sort, unseen in hours.items() if unseen])
        found.append(f"it has no readings {when}. {_BANDS_ARE_WIDE}")
    new_names: dict[str, int] = {}
    for date, name in named_days(forecaster, outlook).items():
        if bank.is_named_by_user(date) and not bank.has_precedent(date):
            new_names.setdefault(name, date)
    found += [
        f'{long_date(date)} is named "{name}", but no such day has been read yet, so it is forecast as an ordinary day'
        for name, date in new_names.items()
    ]
    return found + bank.outlived_dates(calendar.date(int(outlook.times[-1])))


def _in_words(hours: set[int]) -> str:
    """Such as " from 19:00 to 07:00"; empty for the whole day."""
    if len(hours) == 24:
        return ""
    first_seen = min(set(range(24)) - hours)
    runs = groupby(((first_seen + later) % 24 for later in range(24)), hours.__contains__)
    spans = [list(run) for is_unseen, run in runs if is_unseen]
    return " " + listed([f"from {span[0]:02}:00 to {(span[-1] + 1) % 24:02}:00" for span in spans])
