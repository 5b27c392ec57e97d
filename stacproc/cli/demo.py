"""The demo command."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import stacproc
from stacproc.cli.app import command
from stacproc.cli.progress import print_summary, progress_bars
from stacproc.cli.startup import prepare_for_mapping

if TYPE_CHECKING:
    from stacproc.simulate.demo import DemoResult


@command("demo")
def demo(
    out: Annotated[
        str, typer.Option(metavar="DIR", help="A new or empty folder, or an earlier demo's.")
    ] = "stacproc-demo",
) -> None:
    """Map a simulated tile, offline, and compare with its truth."""
    print("Simulating two years of radar over one tile, then mapping it.", file=sys.stderr)
    prepare_for_mapping()
    with progress_bars() as progress:
        result = stacproc.demo(out, progress=progress)
    print_summary(result.run)
    _print_errors(result)
    _print_next_steps(result)


def _print_errors(result: "DemoResult") -> None:
    print("\nAgainst the simulated truth, in forest pixels:")
    for score in result.maps:
        print(
            f"  {score.year}  bias {score.bias:+.0f} Mg/ha ({score.rel_bias:+.0f} %), "
            f"RMSD {score.rmsd:.0f} Mg/ha ({score.rel_rmsd:.0f} %), "
            f"{score.within_1_sd:.0f} % within one SD"
        )
    print(
        f"  {result.change.clear_cuts_found:.0f} % of clear-cuts found; "
        f"{result.change.false_flags:.1f} % of stable forest flagged as loss or gain"
    )


def _print_next_steps(result: "DemoResult") -> None:
    product, (first, last) = _typed(Path(result.run.out)), result.change.years
    print(
        f"\nA picture of the map: {_typed(result.preview)}\n"
        f"The inputs' profile:  {_typed(result.profile)}\n"
        "\nNext, get totals, check against plots, or browse the map:\n"
        f"  stacproc stats {product} --aoi {_typed(result.regions)} --year {first} --year {last}\n"
        f"  stacproc validate {product} --plots {_typed(result.plots)} --year {last}\n"
        f"  stacproc serve {product}"
    )


def _typed(path: Path) -> str:
    """A path as one would type it here."""
    here = Path.cwd().resolve()
    text = (path.relative_to(here) if path.is_relative_to(here) else path).as_posix()
    return shlex.quote(f"./{text}" if text.startswith(("-", "~")) else text)
