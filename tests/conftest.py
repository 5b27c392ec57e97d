import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from stacproc.cli.startup import keep_freed_memory
from tests.support.runs import core_command

TESTS = Path(__file__).resolve().parent
SHARED = TESTS.parents[1] / "shared"
# These start processes, servers or a browser, or map whole landscapes. Each is a start of a path.
SLOW = """
    accuracy/ jobs/ server/ report/ test_manual simulate/test_demo retrieval/test_plots
    inputs/test_providers inputs/test_faults inputs/test_l_band cubes/test_retrieve
    casino/test_run casino/test_experiment area/test_stats area/test_change_totals area/test_on_s3
    area/test_nothing_lost area/test_designs area/test_aggregate cubes/test_project
"""

# The workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
keep_freed_memory()
gc.set_threshold(50_000)  # as the command does: imports make many objects, and no garbage

# Set at import, so that worker processes and subprocesses inherit it: no test may look for
# credentials on a cloud metadata service, or use the developer's own.
for name in [name for name in os.environ if name.startswith(("AWS_", "EARTHDATA_"))]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    CPL_AWS_AUTODETECT_EC2="NO",
    CPL_AWS_CHECK_EC2="NO",
    CPL_MACHINE_IS_GCE="NO",
    PROJ_NETWORK="OFF",
    NO_PROXY="127.0.0.1,localhost",
    STACPROC_CACHE_DIR=tempfile.mkdtemp(prefix="stacproc-cache-"),
)
atexit.register(shutil.rmtree, os.environ["STACPROC_CACHE_DIR"], ignore_errors=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(TESTS).as_posix().startswith(tuple(SLOW.split())):
            item.add_marker("slow")
    # Workers take files in this order, so that none is left alone with a long one at the end.
    items.sort(key=lambda item: not item.get_closest_marker("slow"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all the modules that the tests import


@pytest.fixture(scope="session")
def first_demo(tmp_path_factory):
    """The folder and output of one `stacproc demo`, which all workers share. Copy it to use it."""
    fcntl = pytest.importorskip("fcntl")
    here = tmp_path_factory.getbasetemp()
    here = here.parent if "PYTEST_XDIST_WORKER" in os.environ else here
    printed = here / "demo.txt"
    with (here / "demo.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not printed.exists():
            printed.write_text(core_command("demo", "--out", "my demo", cwd=here), "utf-8")
    return here / "my demo", printed.read_text("utf-8")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and schemas that lies beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the real data and schemas in ../shared")
    return SHARED
