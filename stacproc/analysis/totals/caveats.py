"""A note in two parts: what any reader should know, and what the analyst can do about it."""

import re
from enum import IntEnum
from typing import Self

_SENTENCE_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z`\[])")
_ADVICE = re.compile(
    r"(?<![\w-])--[a-z]|`|^(Add|Check|Choose|Convert|Give|Leave|Map|Name|Put|Remove|Run|Save|See"
    r"|Set|Use)\b"
)
_LAYERS = {
    "biomass_prior": "the prior map of biomass",
    "canopy_height": "the map of canopy height",
    "tree_cover": "the tree cover",
    "land_cover": "the land cover",
    "forest": "the forest's parameters",
    "dem": "the elevation model",
    "c_band": "the C-band radar",
    "l_band": "the L-band radar",
}


class Gravity(IntEnum):
    """How much a note bears on the figures."""

    RECORD = 0  # how an input was read, which concerns the analyst alone
    DETAIL = 1
    LIMIT = 2  # of what the figures can show
    WARNING = 3
    GRAVE = 4  # the figures are incomplete, or may be wrong beyond their intervals


class Caveat(str):
    """The whole note as text, which is what a row holds."""

    finding: str
    advice: str
    gravity: Gravity

    def __new__(cls, finding: str, gravity: Gravity = Gravity.DETAIL, advice: str = "") -> Self:
        note = super().__new__(cls, f"{finding} {advice}".strip())
        note.finding, note.advice, note.gravity = finding, advice, gravity
        return note

    @property
    def is_of_the_level(self) -> bool:
        """Whether it is only about the map's level, which a sample of plots replaces."""
        return self.startswith("The level ")

    @classmethod
    def of(cls, text: str, gravity: Gravity = Gravity.WARNING) -> "Caveat":
        """From a warning that was written for the analyst, as a run's are. Its text is kept."""
        if isinstance(text, Caveat):
            return text
        first, *rest = _SENTENCE_END.split(text)
        advice = [sentence for sentence in rest if _ADVICE.search(sentence)]
        finding = " ".join([first, *(sentence for sentence in rest if sentence not in advice)])
        finding = re.sub(r"\[(\w+)(\.\d+)?\]", lambda m: _LAYERS.get(m[1], m[0]), finding)
        note = cls(text, gravity)
        note.finding, note.advice = finding[:1].upper() + finding[1:], " ".join(advice)
        return note
