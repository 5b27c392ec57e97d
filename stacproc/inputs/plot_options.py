"""`--plots` and the options that describe its file. The reader is imported only if it is given."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from stacproc.errors import InputError

if TYPE_CHECKING:
    from stacproc.inputs.plots import Plots, PlotsLike


def given_plots(
    plots: "PlotsLike | None",
    crs: str | None,
    column: str | Sequence[str] | None,
    sheet: str | None,
    quantity: str = "agb",
) -> "Plots | None":
    """The plots of a command's options, if it was given any."""
    if plots is None:
        if crs or column or sheet:
            raise InputError(
                "--plots-crs, --column and --sheet describe the file given as --plots."
            )
        return None
    from stacproc.inputs.plots import read_plots  # late: it brings pyproj

    return read_plots(plots, crs, column=column, sheet=sheet, quantity=quantity)
