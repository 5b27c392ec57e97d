"""`stacproc.serve` in a process forked from one that has done its imports, which take seconds."""

import multiprocessing
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import stacproc

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "pytest", "stacproc.server.app", "uvicorn"])


def _serve(product, log, pipe):
    os.dup2(os.open(log, os.O_WRONLY), 2)
    stacproc.serve(product, port=0, ready=pipe.send)


@contextmanager
def served(product):
    """Serve a local product, and give the viewer's URL. It must log nothing."""
    ours, theirs = _FORKS.Pipe()
    with tempfile.NamedTemporaryFile() as log, ours:
        process = _FORKS.Process(target=_serve, args=(product, log.name, theirs))
        process.start()
        theirs.close()
        try:
            yield ours.recv()
        finally:
            process.kill()
            process.join()
        assert Path(log.name).read_text() == ""
