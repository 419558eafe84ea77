import doctest
import re
import shlex
from pathlib import Path

import pytest

from kerbcast import cli
from kerbcast.cli import GROUPS
from tests.support.command import kerbcast

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_the_python_page_s_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(DOCS / "python.md"), module_relative=False, optionflags=doctest.ELLIPSIS)
    assert result.attempted > 30 and not result.failed


PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links_of(page):
    """The file and the heading of each link within the project."""
    targets = (each.partition("#") for each in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(page)))
    return [((page.parent / file).resolve() if file else page, heading) for file, _, heading in targets]


def test_no_link_is_broken_and_every_page_and_picture_is_linked():
    links = [(page, *link) for page in PAGES for link in links_of(page)]
    for page, file, heading in links:
        assert file.exists(), (page.name, file)
        if heading:
            titles = re.findall(r"^#+ (.*)", prose_of(file), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles], (
                page,
                heading,
            )
    assert {file for file in DOCS.rglob("*") if file.is_file()} <= {file for _, file, _ in links}


@pytest.mark.parametrize("command", [name for names in GROUPS.values() for name in names])
def test_a_command_s_help_opens_with_an_example_that_it_takes(command):
    heading, *examples = kerbcast(command, "--help").out.partition("\n\n")[0].splitlines()
    assert heading == "example:" and examples
    for example in examples:
        words = shlex.split(example.partition(">")[0])[1:]
        assert cli._parser(cli._commands(command)).parse_args(words).command == command


def test_the_help_puts_every_command_in_a_group_and_a_mistyped_one_gets_a_hint():
    listed = kerbcast("--help").out
    assert re.findall(r"^  (\w+) ", listed, re.MULTILINE) == [name for names in GROUPS.values() for name in names]
    assert kerbcast() == (2, "", listed) and "did you mean forecast?" in kerbcast("forcast").err
    common, rare = kerbcast("forecast", "--help").out.split("reading unusual files:")
    assert "--timezone" in common and "--day-first" in rare
