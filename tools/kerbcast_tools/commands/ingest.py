"""Show how your files are understood, and print their readings as one tidy table.

Example: kerbcast ingest downloads/ --timezone Europe/London -o tidy.csv

The table's columns are time,station,variable,value. The other commands read files in the same way.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast_tools import read
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.reading import IngestOptions, OfficeCall

if TYPE_CHECKING:
    from kerbcast_tools.ingest.reader import HistoryReader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    parser.add_argument("--show-layout", action="store_true", help="print the layout worked out, to correct and keep")
    flags.add_options(parser, IngestOptions, required=("timezone",))


def _show_layouts(reader: "HistoryReader", target: Path | None) -> int:
    """The first table's layout, and then as comments any that differ from it."""
    from kerbcast_tools.ingest.layout import Layout
    from kerbcast_tools.ingest.layout_file import layout_lines

    for _ in reader.histories():
        pass
    notes = ["Correct this, save it, and give it to ingest, build or backtest with --layout. See docs/layouts.md."]
    notes += [f"UNSETTLED: {failure}" for failure in reader.failures[:3]]
    lines = [] if reader.tables else list(layout_lines(Layout(separator=",", header_line=1), notes))
    for layout, table in {table.layout: table for table in reader.tables}.items():
        own = [f"{table.name} has the columns: {', '.join(table.header[:60])}"]
        lines += (
            ["", *(f"# {line}" for line in layout_lines(layout, own))] if lines else layout_lines(layout, notes + own)
        )
    text = "\n".join(lines) + "\n"
    if target:
        target.write_text(text, "utf-8")
    else:
        sys.stdout.write(text)
    return 1 if reader.failures else 0


def run(arguments: argparse.Namespace) -> int:
    if not arguments.show_layout:
        return flags.call(read, arguments, output=arguments.output or sys.stdout.buffer)[1]
    call = OfficeCall(arguments.history, flags.options_of(arguments), flags.Terminal())
    call.check_outputs(target := Path(arguments.output) if arguments.output else None)
    with call.reading() as reader:
        return _show_layouts(reader, target)
