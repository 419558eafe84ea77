"""The ``kerbcast`` command. Exit 0 is done, 1 failed, 2 wrong usage; no traceback reaches the user."""

import atexit
import ctypes
import gc
import logging
import os
import sys
from importlib import import_module
from types import ModuleType

from kerbcast.commands.help_text import CommandParser, MainParser, overview
from kerbcast.errors import KerbcastError, UsageError
from kerbcast.series import printable
from kerbcast.version import __version__

_DEVICE_COMMANDS = ("run", "replay", "inspect", "status", "reset", "accept", "export", "compile", "poll")
_BUILDING_COMMANDS = ("forecast", "closures", "explain", "build")
_M_ARENA_MAX = -8
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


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
