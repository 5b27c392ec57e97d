"""The command line. Each command parses its arguments, calls one function and prints."""

import atexit
import gc
import io
import sys
from importlib import import_module

from stacproc.cli.app import app
from stacproc.errors import StacprocError

# Importing a module registers its commands; this is their order in `--help`.
for _module in ("demo", "running", "project", "planning", "reporting", "reference", "serving"):
    import_module(f"{__name__}.{_module}")


def main() -> None:
    """Run the command line. An expected error is printed without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the console's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # spares the last collections, which take a tenth of a second
    try:
        app(prog_name="stacproc")
    except StacprocError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
