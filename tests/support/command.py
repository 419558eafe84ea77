"""Running the command line in this process."""

import io
import logging
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from kerbcast.cli import main


class Done(NamedTuple):
    code: int
    out: str
    err: str


def kerbcast(*arguments):
    """Whatever the input, nothing may come out as an internal error."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    handler = logging.StreamHandler(err)
    logging.getLogger("kerbcast").addHandler(handler)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            code = main(list(map(str, arguments)))
    except SystemExit as stop:
        code = stop.code
    finally:
        logging.getLogger("kerbcast").removeHandler(handler)
    assert "internal error" not in err.getvalue()
    out.flush()
    return Done(code, out.buffer.getvalue().decode(), err.getvalue())


def through_its_layout(path, *flags):
    """What ``ingest`` prints when given the layout that it shows for a file."""
    layout = path.with_name("shown.toml")
    layout.write_text(kerbcast("ingest", path, *flags, "--show-layout").out)
    return kerbcast("ingest", path, *flags, "--layout", layout).out
