"""Process-wide settings for mapping. The command makes them; the library never does."""

import ctypes
import gc
import logging
import os
import sys
from contextlib import suppress
from importlib import import_module

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare_for_mapping() -> None:
    """Call before NumPy is imported."""
    # Images are the unit of parallel work, and BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects, and no garbage
    show_long_waits()
    keep_freed_memory()
    _import_rasterio_without_boto3()


def show_long_waits() -> None:
    """Print what the library logs while it indexes an archive, which takes minutes."""

    class ToStderr(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            print(record.getMessage(), file=sys.stderr)  # as it is now: a progress bar replaces it

    logger = logging.getLogger("stacproc.inputs.discover")
    if not logger.handlers:
        logger.addHandler(ToStderr())
        logger.setLevel(logging.INFO)


def keep_freed_memory() -> None:
    """By default glibc gives each image's arrays back to the kernel, and faults them in again."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        with suppress(AttributeError):  # musl has no mallopt
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
            mallopt(_M_ARENA_MAX, max((os.cpu_count() or 1) // 2, 1))


def _import_rasterio_without_boto3() -> None:
    """rasterio imports it if it is installed, for sessions that stacproc does not use."""
    if "boto3" not in sys.modules:
        sys.modules["boto3"] = None  # type: ignore[assignment]
        try:
            import_module("rasterio")
        finally:
            del sys.modules["boto3"]
