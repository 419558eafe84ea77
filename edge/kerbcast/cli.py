"""The ``kerbcast`` command, and what its ``--help`` prints.

Exit 0 is done, 1 failed, 2 wrong usage. No traceback reaches the user.
"""

import argparse
import atexit
import ctypes
import gc
import logging
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

from kerbcast.errors import KerbcastError, UsageError, brief, hide_library_warnings
from kerbcast.series import printable
from kerbcast.version import __version__

GROUPS = {
    "To try it": ("demo", "sample"),
    "For traffic engineers and planners, from files": ("forecast", "closures", "backtest", "explain", "ingest"),
    "For the office that looks after boxes": (
        "build",
        "new",
        "inspect",
        "replay",
        "starter",
        "keygen",
        "provision",
        "limit",
        "deploy",
    ),
    "For the control room": ("dashboard", "alerts", "watch", "retire"),
    "For field technicians, on a box": ("run", "status", "poll", "accept", "reset", "export", "compile"),
}
_EXAMPLE = re.compile(r"^Example: (.*)\n?", re.MULTILINE)  # in a command's docstring
_WIDEST = 100

_DEVICE_COMMANDS = ("run", "replay", "inspect", "status", "reset", "accept", "export", "compile", "poll")
_BUILDING_COMMANDS = ("forecast", "closures", "explain", "build")
_M_ARENA_MAX = -8
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _filled(text: str, first: str = "", indent: str = "") -> str:
    width = min(shutil.get_terminal_size().columns - 2, _WIDEST)
    return textwrap.fill(" ".join(text.split()), max(width, 40), initial_indent=first, subsequent_indent=indent)


def overview(docstrings: Mapping[str, str]) -> str:
    """Of the commands, by name. One that another package has added comes last."""
    grouped = {name for names in GROUPS.values() for name in names}
    blocks = ["usage: kerbcast COMMAND ...", "Kerbcast forecasts traffic, in the office or on a box at the roadside."]
    for title, names in (GROUPS | {"Others": tuple(name for name in docstrings if name not in grouped)}).items():
        summaries = {name: docstrings[name].partition("\n")[0] for name in names if name in docstrings}
        lines = [_filled(summary, f"  {name:<11}", " " * 13) for name, summary in summaries.items()]
        if lines:
            blocks.append("\n".join([f"{title}:", *lines]))
    closing = "`kerbcast COMMAND --help` gives an example and the flags. `kerbcast --version` prints the version."
    return "\n\n".join([*blocks, _filled(closing)]) + "\n"


class MainParser(argparse.ArgumentParser):
    """Its description is the whole of its help."""

    def format_help(self) -> str:
        return self.description or ""

    def check_command(self, typed: str, commands: Collection[str]) -> None:
        """Exits with a hint if the first word is neither a command nor a flag."""
        if not typed:
            self.exit(2, self.format_help())
        if typed not in commands and not typed.startswith("-"):
            hint = "".join(f"did you mean {name}? " for name in get_close_matches(typed, commands, 1))
            self.exit(2, f"kerbcast: {brief(typed)} is not a command; {hint}`kerbcast --help` lists them\n")


class CommandParser(argparse.ArgumentParser):
    """Its description is the command's docstring, in which each example is a line that begins ``Example:``."""

    def format_usage(self) -> str:
        """Only what must be given. With every flag it would be twenty lines."""
        needed = [action for action in self._actions if action.required or not action.option_strings]
        formatter = argparse.HelpFormatter(self.prog, width=1000)
        formatter.add_usage(None, needed, [])
        return f"{formatter.format_help().strip()} [options]\n"

    def format_help(self) -> str:
        text = self.description or ""
        examples = [f"  {line}" for line in _EXAMPLE.findall(text)]
        paragraphs = [_filled(each) for each in _EXAMPLE.sub("", text).split("\n\n") if each.strip()]
        formatter = argparse.HelpFormatter(self.prog)
        for group in self._action_groups:
            formatter.start_section(group.title)
            formatter.add_text(group.description)
            formatter.add_arguments(group._group_actions)
            formatter.end_section()
        opening = ["\n".join(["example:", *examples])] if examples else []
        return "\n\n".join([*opening, *paragraphs, self.format_usage().strip(), formatter.format_help()])


def _commands(wanted: str) -> dict[str, ModuleType]:
    """Each is a module with a docstring, ``add_arguments`` and ``run``. It imports what is heavy inside ``run``."""
    homes = {name: f"kerbcast.commands.{name}" for name in _DEVICE_COMMANDS}
    if wanted not in homes:
        from importlib.metadata import entry_points

        homes = {point.name: point.value for point in entry_points(group="kerbcast.commands")} | homes
    return {name: import_module(home) for name, home in homes.items() if name == wanted or wanted not in homes}


def _parser(commands: dict[str, ModuleType]) -> MainParser:
    docstrings = {name: module.__doc__ or "" for name, module in commands.items()}
    parser = MainParser(prog="kerbcast", description=overview(docstrings))
    parser.add_argument("--version", action="version", version=f"kerbcast {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, parser_class=CommandParser)
    for name, module in commands.items():
        module.add_arguments(choices.add_parser(name, description=docstrings[name], allow_abbrev=False))
    return parser


def _fail(message: str, code: int = 1) -> int:
    print(f"kerbcast: {printable(message)}", file=sys.stderr)
    return code


def _spare_memory() -> None:
    """OpenBLAS would start idle threads, and glibc would reserve 64 MB for each thread that allocates."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_ARENA_MAX, 1)


def _spare_collections() -> None:
    """The office's libraries make many objects, which Python would search for garbage often, and again at exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    _spare_memory()
    if argv and argv[0] in _BUILDING_COMMANDS:
        _spare_collections()
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    logging.getLogger("kerbcast").setLevel(logging.INFO)
    hide_library_warnings()
    try:
        commands = _commands(argv[0] if argv else "")
        parser = _parser(commands)
        parser.check_command(argv[0] if argv else "", commands)
        arguments = parser.parse_args(argv)
        code: int = commands[arguments.command].run(arguments)
        sys.stdout.flush()
    except KerbcastError as error:
        return _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("KERBCAST_DEBUG"):
            raise
        return _fail(_explain(error, argv[0]))
    return code


def _explain(error: Exception, command: str) -> str:
    if isinstance(error, ModuleNotFoundError) and (command == "poll" or command not in _DEVICE_COMMANDS):
        extra = "ntcip" if command == "poll" else "cluster" if error.name == "distributed" else "tools"
        return (
            f"`{command}` needs {error.name}, which comes with the extra kerbcast[{extra}]; "
            f"install it with: pip install '.[{extra}]' in the source folder"
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"internal error ({type(error).__name__}: {error}); set KERBCAST_DEBUG=1 to see where"
