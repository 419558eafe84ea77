"""Write the synthetic sample files that the guides use. None of their readings was measured on a road.

Example: kerbcast sample samples

The files are the same every time. One that you have changed is not overwritten.
"""

import argparse
from pathlib import Path

from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically
from kerbcast_tools.commands import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder to write them in")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.demo.sample_files import sample_files

    files = {arguments.folder / file.name: file for file in sample_files()}
    for path, file in files.items():
        if path.exists() and path.read_bytes() != file.text.encode():
            raise KerbcastError(f"{path} is there already, and is not the sample; move it, or name another folder")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for path, file in files.items():
        write_atomically(path, file.text.encode())
        flags.say(f"{path}: {file.about}")
    return 0
