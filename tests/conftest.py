import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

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


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and schemas that lies beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the real data and schemas in ../shared")
    return SHARED
