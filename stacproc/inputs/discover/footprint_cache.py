"""The footprints of an archive's scenes, kept in the user's cache folder. They never change."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

Outline = tuple[tuple[float, float], ...]


@contextmanager
def opened(archive: str, year: int) -> Iterator[dict[str, Outline]]:
    """The known outlines by scene. Those that are added are saved, even after an interruption.

    A cache that is damaged, or cannot be written, only costs time.
    """
    name = hashlib.sha256(archive.encode(errors="replace")).hexdigest()[:12]
    path = _folder() / f"footprints-{name}-{year}.json"
    outlines = _read(path)
    known = len(outlines)
    try:
        yield outlines
    finally:
        if len(outlines) > known:
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
                draft.write_text(json.dumps(outlines, separators=(",", ":")), "utf-8")
                draft.replace(path)


def _folder() -> Path:
    from platformdirs import user_cache_path

    chosen = os.environ.get("STACPROC_CACHE_DIR")
    return Path(chosen) if chosen else user_cache_path("stacproc", appauthor=False)


def _read(path: Path) -> dict[str, Outline]:
    try:
        stored = json.loads(path.read_bytes()).items()
        outlines = {name: tuple((float(x), float(y)) for x, y in ring) for name, ring in stored}
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return {}
    return {name: ring for name, ring in outlines.items() if len(ring) > 2}
