"""Running the command line as a process, and waiting on what it does."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

_CORE_ONLY = """
import sys
for name in "boto3 distributed fastapi h5py matplotlib netCDF4 openpyxl s3fs sklearn".split():
    sys.modules[name] = None
from stacproc.cli import main
main()
"""


def core_command(*arguments, cwd):
    """What a command prints in a core install, where importing any extra fails."""
    done = subprocess.run(
        [sys.executable, "-c", _CORE_ONLY, *arguments], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(profile, out, tiles, years, *more):
    """The arguments of `stacproc run`."""
    region = [word for tile in tiles for word in ("--tile", tile)]
    dates = [word for year in years for word in ("--year", str(year))]
    return ["run", "--catalog", str(profile), "--out", str(out), *region, *dates, *more]


@contextmanager
def started(arguments, environment=None, **options):
    """A `stacproc` process, which is killed at the end if it still runs."""
    with subprocess.Popen(
        [sys.executable, "-m", "stacproc", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | (environment or {}),
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(arguments, environment=None):
    """The exit code, stdout and stderr of a `stacproc` command."""
    with started(arguments, environment) as process:
        stdout, stderr = process.communicate(timeout=600)
    return process.returncode, stdout, stderr


def wait_for(condition):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return value
