"""Compile the kernels ahead of time, so that the service never imports numba.

Needs a C compiler, Python's headers and setuptools. Run it again after each upgrade.
"""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--portable", action="store_true", help="run on any processor of this architecture, more slowly"
    )


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.kernels.ahead import compile_ahead

    print("compiling the kernels, which takes a minute or more", file=sys.stderr)
    print(compile_ahead(arguments.portable))
    return 0
