"""Checks that a class map or a percentage is what it is declared to be, by its histogram."""

from collections.abc import Mapping, Sequence

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.legends import LEGENDS, PRODUCTS, LegendLike, classes_of
from stacproc.inputs.profile.sources import TreeCover
from stacproc.science.arrays import Integers
from stacproc.science.codes import Land

_MOST_FOREIGN = 0.05  # of the pixels, with codes that the legend lacks
_MOST_CLASSES = 30  # in one window of a class map
_FEW_CLASSES, _FIRST_CLASSES = 15, 10
_NLCD = {11, 12, 21, 22, 23, 24, 31, 41, 42, 43, 51, 52, 71, 72, 73, 74, 81, 82, 90, 95}
_SAMPLES_PER_CLASS = 20  # with fewer, real percentages leave gaps in their histogram too
_CLOSED = 60  # percent. Cover that comes in a few bins reaches it.
_PARTS = (3, 6, 8, 9, 16, 20, 25)  # cover that was counted in so many finer pixels is stepped


def check_legend(counts: Integers, legend: LegendLike, label: str) -> list[str]:
    """Refuse a class map whose codes are not those of a public legend. Warn of a table's gaps.

    `counts[k]` is the number of pixels with the code k.
    """
    codes = _codes(counts)
    foreign = sorted(codes - classes_of(legend).keys())
    if counts[foreign].sum() <= _MOST_FOREIGN * counts[sorted(codes)].sum():
        return []
    if not isinstance(legend, str):
        return [
            f"{label} holds codes that its `legend` lacks, such as {foreign[0]}, and has no class "
            "there. Give them a class in the legend, if need be `unknown`."
        ]
    # Small numbers fit several legends, and the wrong one turns forest into water.
    fitting = [name for name, known in LEGENDS.items() if codes <= known.keys()]
    fitting.sort(key=lambda name: (0 in LEGENDS[name]) != (counts[0] > 0))
    choices = "".join(
        f'Set `legend` to "{name}" if it is {PRODUCTS[name]}, where {_forest(LEGENDS[name])} is '
        "forest. "
        for name in fitting
    )
    raise InputError(
        f"{label} holds codes that the legend {legend!r} lacks: {_some(foreign)}. {choices}"
        f"{'Otherwise give' if fitting else 'Give'} its classes as a table, as in "
        "legend = { forest = [3], water = [33] }."
    )


def check_cover(counts: Integers, source: TreeCover, described: Sequence[str]) -> list[str]:
    """Refuse tree cover that is not what it is said to be, percent or classes. In doubt, warn."""
    label, codes = f"[tree_cover] ({source.in_words()})", _codes(counts)
    if source.tree_classes:
        if len(codes & set(range(101))) > 2 * _MOST_CLASSES and max(codes) < 256:
            raise InputError(
                f"{label} holds nearly every value up to 100, so it is in percent and not a class "
                "map. Remove `tree_classes`."
            )
        wanted = set(source.tree_classes)
        is_public = any(codes | wanted <= known.keys() for known in LEGENDS.values())
        if len(codes) > 1 and not (wanted & codes or 0 in wanted or is_public):
            return [f"{label} holds none of `tree_classes` here, and so no trees. Check its codes."]
    elif source.scale != 1:  # with which the user vouches for it
        mend = "For a class map, give `tree_classes`."
        if source.scale is not None:
            mend = f"Correct its `scale`, which is {source.scale:g}."
        elif codes == {1}:
            mend = "For a mask, give `tree_classes`, and for a fraction set scale = 100."
        named = any(roles.says(text, "land_cover") for text in described)
        check_percent(counts, label, mend, named and not roles.says(described[0], "tree_cover"))
        if _is_ragged(codes, counts):
            return [
                f"{label} holds only a few values, as a class map does, and was read as percent. "
                "Give `tree_classes` if it is a class map, or else a `scale` of 1."
            ]
    return []


def check_percent(counts: Integers, label: str, mend: str, named_classes: bool = False) -> None:
    """Refuse a class map or a fraction given as percent tree cover.

    Real percentages take nearly every value, and a class map only a few. Treeless land, with zeros
    and a thin tail of low values, passes, and so does cover in even bins. `named_classes` is
    whether the file calls itself a class map.
    """
    if len(every := _codes(counts)) > 2 and not counts[:101].any() and max(every) > 255:  # CORINE
        raise InputError(f"{label} holds {_some(sorted(every))}, so it is not in percent. {mend}")
    counts = counts[:255]
    codes = _codes(counts)
    if counts[1:].sum() >= 0.1 * counts.sum() and len(codes) <= _MOST_CLASSES:
        is_classes = _is_small_legend(codes) or (
            _is_ragged(codes, counts) and _is_national_legend(codes, counts)
        )
        is_classes = is_classes or (named_classes and len(codes) > 1)
    else:
        is_classes = False
    if is_classes or _is_large_legend(codes, zeros=counts[0] > 0):
        raise InputError(
            f"{label} holds only {_some(sorted(codes))}, so it is not in percent. {mend}"
        )


def _is_small_legend(codes: set[int]) -> bool:
    """A forest mask, a fraction, or a few classes counted from 1."""
    if max(codes, default=0) <= 4:
        return codes == {1} or len(codes) > 1
    return len(codes) > 2 and max(codes) <= 11 and not codes & {3, 6}


def _is_ragged(codes: set[int], counts: Integers) -> bool:
    """Whether a few values stand apart at uneven steps, as classes do. So do a few stands."""
    cover = sorted(code for code in codes if code <= 100)
    if not 3 <= len(cover) <= _FEW_CLASSES or counts[cover].sum() < _SAMPLES_PER_CLASS * len(cover):
        return False
    if any(all(abs(c - round(c * n / 100) * 100 / n) < 1 for c in cover) for n in _PARTS):
        return False
    spikes = [code for code in cover[1:] if counts[code - 1] < counts[code] / 10]
    # Bins of cover, given by their middles, span the range and never adjoin.
    is_binned = cover[-1] >= _CLOSED and 1 not in np.diff(cover)
    return bool(counts[spikes].sum() > 0.05 * counts[cover].sum() and not is_binned)


def _is_national_legend(codes: set[int], counts: Integers) -> bool:
    """NLCD's codes, or classes numbered upwards of which one of the first is much of the land."""
    if codes <= _NLCD and codes & {41, 42, 43}:
        return True
    return max(codes) < _CLOSED and bool(counts[1:_FIRST_CLASSES].max() > counts[1:].sum() / 4)


def _is_large_legend(codes: set[int], zeros: bool) -> bool:
    if codes >= set(range(10, 90, 10)) and zeros:  # percent in steps of ten
        return False
    if 10 in codes and codes <= LEGENDS["worldcover"].keys():
        return len(codes) >= (4 if zeros else 2)
    telling = {code for code in codes if code > 100}
    return len(telling) > 1 and any(codes <= LEGENDS[name].keys() for name in ("cci", "cgls"))


def _forest(legend: Mapping[int, Land]) -> int:
    return min(code for code, land in legend.items() if land == Land.FOREST)


def _codes(counts: Integers) -> set[int]:
    return set(np.flatnonzero(counts).tolist()) - {0, 255}


def _some(codes: list[int]) -> str:
    return ", ".join(map(str, codes[:10])) + (" and more" if len(codes) > 10 else "")
