"""What a reader has searched for, read and left out."""

import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from stacproc.inputs.scenes import LeftOut, Scene

Result = TypeVar("Result")


class Once:
    """Results that are each worked out once, however many threads ask for them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._slots: dict[Hashable, tuple[threading.Lock, list[Any]]] = {}

    def get(self, key: Hashable, work: Callable[[], Result]) -> Result:
        with self._lock:
            working, results = self._slots.setdefault(key, (threading.Lock(), []))
        with working:
            if not results:
                results.append(work())
            return results[0]

    def forget(self, key: Hashable) -> None:
        with self._lock:
            self._slots.pop(key, None)


class ReadLog:
    """Thread-safe. Its answers are sorted, so they do not depend on the order of threads.

    What is noted under the year None, such as a DEM, belongs to every year.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._read: dict[tuple[str, int | None], dict[str, Scene]] = {}
        self._left_out: dict[int, set[LeftOut]] = {}
        self._warnings: dict[int | None, set[str]] = {}

    def note_read(self, section: str, year: int | None, scenes: Iterable[Scene]) -> None:
        with self._lock:
            self._read.setdefault((section, year), {}).update((s.id, s) for s in scenes)

    def note_left_out(self, year: int, left_out: Iterable[LeftOut]) -> None:
        with self._lock:
            self._left_out.setdefault(year, set()).update(left_out)

    def warn(self, year: int | None, warning: str) -> None:
        with self._lock:
            self._warnings.setdefault(year, set()).add(warning)

    def warnings(self, year: int) -> list[str]:
        with self._lock:
            return sorted({*self._warnings.get(year, ()), *self._warnings.get(None, ())})

    def read(self, year: int) -> dict[str, list[Scene]]:
        """The scenes read for a year, by section of the profile."""
        with self._lock:
            found = {key[0]: scenes for key, scenes in self._read.items() if key[1] in (year, None)}
            return {name: [found[name][id] for id in sorted(found[name])] for name in sorted(found)}

    def left_out(self, year: int) -> list[LeftOut]:
        with self._lock:
            return sorted(self._left_out.get(year, ()), key=lambda item: (item.id, item.reason))
