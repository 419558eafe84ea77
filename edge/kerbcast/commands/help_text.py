"""What ``--help`` prints: the commands in groups by who uses them, and for each command an example first."""

import argparse
import re
import shutil
import textwrap
from collections.abc import Collection, Mapping
from difflib import get_close_matches

from kerbcast.errors import brief

GROUPS = {
    "To try it": ("demo", "sample"),
    "For traffic engineers and planners, from files": ("forecast", "closures", "backtest", "explain", "ingest"),
    "For the office that looks after boxes": ("build", "new", "inspect", "replay", "starter", "keygen", "deploy"),
    "For the control room": ("dashboard", "watch", "retire"),
    "For field technicians, on a box": ("run", "status", "poll", "accept", "reset", "export", "compile"),
}
_EXAMPLE = re.compile(r"^Example: (.*)\n?", re.MULTILINE)  # in a command's docstring
_WIDEST = 100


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
        blocks += ["\n".join([f"{title}:", *lines])] * bool(lines)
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
        opening = ["\n".join(["example:", *examples])] * bool(examples)
        return "\n\n".join([*opening, *paragraphs, self.format_usage().strip(), formatter.format_help()])
