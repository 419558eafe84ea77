"""Tables and progress bars, with users' text never taken for markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from kerbcast.series import printable


def console(stderr: bool) -> Console:
    """Into a file or a pipe, a table is never squeezed to fit."""
    probe = Console(stderr=stderr)
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if probe.is_terminal else 200)


def progress_bar(is_shown: bool = True) -> Progress:
    """It is only ever shown in a terminal."""
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    out = console(True)
    return Progress(
        *columns, console=out, transient=True, disable=not (is_shown and out.is_terminal and not out.is_jupyter)
    )


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str | Text]], left: Sequence[int] = (0,), title: str = ""
) -> Table:
    made = Table(
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        collapse_padding=True,
        title=Text(printable(title), "bold") if title else None,
        title_justify="left",
    )
    for i, heading in enumerate(headings):
        made.add_column(Text(heading), justify="left" if i in left else "right", overflow="fold")
    for row in rows:
        made.add_row(*(cell if isinstance(cell, Text) else Text(printable(cell)) for cell in row))
    return made


def figure(value: float | None, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)
