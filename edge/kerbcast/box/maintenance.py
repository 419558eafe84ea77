"""Giving a command to a box's series: through the service if it is running, and else on its state directly."""

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kerbcast.box.config.overrides import given_path
from kerbcast.box.config.settings import read_keys
from kerbcast.box.faults import Faults
from kerbcast.box.local_socket import Json, LocalServer, send_command
from kerbcast.box.served import ServedSeries
from kerbcast.box.state import store
from kerbcast.box.state.side_files import IdentityFile
from kerbcast.errors import KerbcastError, UsageError
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast.toml_file import path_beside

_NO_LIMIT = 2**62


@contextmanager
def commanding(state: Path, arguments: argparse.Namespace) -> Iterator[Callable[[Json], Json]]:
    """Gives a function that takes a request of ``ServedSeries.command``. ``arguments`` may name its files."""
    if send_command(state, {"command": "list"}) is not None:
        yield lambda request: _sent(state, request)
        return
    if not (state / store.FILE_NAME).exists():
        raise KerbcastError(f"{state} holds no state; name the service's folder with --state or --config")
    file = given_path("config", vars(arguments))
    faults, settings = Faults(), read_keys(file, "bundles", "prefix")
    identity = IdentityFile(state, faults).identity
    recorded = Path(identity.bundles) if identity.bundles else None
    bundles = given_path("bundles", vars(arguments)) or path_beside(file, settings.bundles) or recorded
    if bundles is None:
        raise UsageError(f"{state} does not record its bundle folder; name it with --bundles or --config")
    prefix = identity.status_topic.rpartition("/boxes/")[0] or settings.prefix
    with ExitStack() as stack:
        stack.callback(LocalServer(state, lambda _: None).close)  # keeps the service from starting meanwhile
        stack.callback(_give_back, state)
        served = ServedSeries(state, bundles, Topics(prefix), _NO_LIMIT, faults)
        stack.callback(served.store.close)
        if served.store.failing:
            raise KerbcastError(f"{state} cannot be opened; try sudo")
        served.load()
        yield served.command


def _sent(state: Path, request: Json) -> Json:
    if (reply := send_command(state, request)) is None:
        raise KerbcastError("the service stopped meanwhile; try again")
    return reply


def _give_back(state: Path) -> None:
    """What root has written must stay the service's to change."""
    if os.geteuid() == 0:
        owner = state.stat()
        for path in state.rglob("*"):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def chosen_series(command: Callable[[Json], Json], stations: list[str], variables: list[str]) -> dict[SeriesId, str]:
    """The served series that match, each with its time zone. An empty list matches all."""
    served = {SeriesId(station, variable): zone for station, variable, zone in command({"command": "list"})["series"]}
    chosen = {
        series: zone
        for series, zone in served.items()
        if series.station in (stations or [series.station]) and series.variable in (variables or [series.variable])
    }
    unknown = [station for station in stations if all(series.station != station for series in chosen)]
    if unknown or not chosen:
        what = " ".join([*unknown[:1], *variables]) or "anything"
        raise KerbcastError(
            f"this box does not serve {what}; it serves {', '.join(map(str, list(served)[:20])) or 'nothing'}"
        )
    return chosen
