"""A fleet's own starter, which is kept beside its bundles."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from kerbcast.clock import DAY_S
from kerbcast.errors import BundleError, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES
from kerbcast_tools.history import History
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter import FLEET_DAYS, FLEET_SERIES, Runner, sample_of, train_onward
from kerbcast_tools.train.starter_file import FILE_NAME, Starters, packaged_starters, read_starters, write_starters
from kerbcast_tools.train.starter_rows import MATURE_DAYS


def fleet_starters(
    series: list[SeriesId],
    histories_of: Callable[[list[SeriesId]], Iterable[History]],
    recipe: Recipe,
    folder: Path | None,
    retrain: bool,
    run: Runner,
    say: Callable[[str], None],
) -> Starters:
    """For each variable: the folder's starter, a new one if there are series enough, or else the packaged one."""
    path, own = folder and folder / FILE_NAME, Starters()
    if path and path.exists() and not retrain:
        try:
            own = read_starters(path.read_bytes(), str(path))
        except BundleError as error:
            raise BundleError(f"{error}; add --retrain-starter to make it again") from None
    elif path and retrain:
        path.unlink(missing_ok=True)
    for variable in VARIABLES:
        chosen = sample_of(each for each in series if each.variable == variable)
        if variable in own or len(chosen) < FLEET_SERIES:
            continue
        histories = [recent for history in histories_of(chosen) if (recent := _usable(history, recipe))]
        if len(histories) >= FLEET_SERIES:
            reuse = f"; later builds reuse {path}" if path else ""
            say(f"training a starter on {len(histories)} series of {variable}{reuse}")
            own[variable] = train_onward(packaged_starters()[variable], histories, recipe, run)
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, write_starters(own))
    return packaged_starters() | own


def _usable(history: History, recipe: Recipe) -> History | None:
    """As much of it as a starter learns from; None if it is too short, or cannot be built."""
    with suppress(KerbcastError):
        make_task(history, recipe)
        if len(history.times) * history.interval_s >= FLEET_DAYS * DAY_S:
            return history.between(int(history.times[-1]) - MATURE_DAYS * DAY_S, int(history.times[-1]) + 1)
    return None
