"""Compile the forecasting code ahead of time, so that the service starts faster and uses half the memory.

Example: kerbcast compile

It needs a C compiler, Python's headers and setuptools. Run it again after each upgrade.
"""

import argparse
import sys

from kerbcast.errors import KerbcastError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--portable", action="store_true", help="run on any processor of this architecture, more slowly"
    )
    parser.add_argument("--check", action="store_true", help="compile nothing; exit 0 if the module is current, else 1")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.compiler import extension, registry

    if arguments.check:
        if extension.compiled_module() is None:
            raise KerbcastError(
                registry.faults[0] if registry.faults else f"{extension.compiled_path()} does not exist"
            )
        print(extension.compiled_path())
        return 0

    from kerbcast.compiler.ahead import compile_ahead
    from kerbcast.kernels.catalogue import all_kernels

    print("compiling the kernels, which takes a minute or more", file=sys.stderr)
    print(compile_ahead(all_kernels(), arguments.portable))
    return 0
