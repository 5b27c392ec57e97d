"""The CASINO paper's experiment, repeated on simulated sites. Prints the tables of docs/casino.md.

    python -m benchmarks.casino [--tests 500]

Each stack is tried with `--tests` random pairs of calibration areas, spread over ten landscapes.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stacproc.science.casino.fit import Areas
from stacproc.science.casino.model import Limits
from tests.support import pband_trials as trials
from tests.support.pband_sites import SITES, PaperSite

LANDSCAPES = range(100, 110)  # seeds that played no part in developing the fit
TERRAIN_ERRORS_M = (3.0, 1.0)
LOPE = next(site for site in SITES if len(site.headings) > 1)

Row = tuple[str, ...]


def datasets(site: PaperSite, terrain_error_m: float, headings: int = 1) -> list[trials.Dataset]:
    site = replace(site, terrain_error_m=terrain_error_m)
    return [each for seed in LANDSCAPES for each in trials.datasets(site, headings, seed)]


def rmsd(
    sets: list[trials.Dataset], tests: int, fit: Callable = trials.casino, areas: int = 2
) -> str:
    """The median relative RMSD and its quartiles, as a table's cell."""
    scores = [trials.score(each, tests // len(LANDSCAPES), fit, areas) for each in sets]
    low, median, high = np.percentile(np.vstack(scores)[:, 1], [25, 50, 75])
    return f"{median:.1f} ({low:.0f}–{high:.0f})"


def noise_floor(dataset: trials.Dataset) -> float:
    """The relative RMSD that is left when every area's true AGB calibrates the fit."""
    known = dataset.truth > 100
    law = trials.casino(Areas(dataset.seen[known], dataset.truth[known], dataset.seen))
    error = law.agb(dataset.seen, Limits()) - dataset.reference
    return 100 * np.sqrt(np.mean(error**2)) / dataset.reference.mean()


def table(title: str, header: Row, rows: Iterable[Row]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def by_site(tests: int, terrain_error_m: float) -> Iterator[Row]:
    for site, headings in [*((site, 1) for site in SITES), (LOPE, 2)]:
        sets = datasets(site, terrain_error_m, headings)
        yield (
            site.name + (", two headings" if headings == 2 else ""),
            rmsd(sets, tests),
            rmsd(sets, tests, trials.casino_without_prior),
            rmsd(sets, tests // 10, areas=50).split()[0],
            f"{np.median([noise_floor(each) for each in sets]):.1f}",
        )


def without_estimation_areas(tests: int) -> Iterator[Row]:
    fits = {"with bounds": True, "without bounds": False}
    for name, bounded in fits.items():
        fit = partial(trials.calibration_only, bounded=bounded)
        yield name, *(rmsd(datasets(LOPE, error, 2), tests, fit) for error in TERRAIN_ERRORS_M)


def coverage() -> Iterator[Row]:
    sets = [each for site in SITES for each in datasets(site, 3.0)[:: len(site.headings)]]
    random = np.random.default_rng(0)
    for areas in (2, 5, 30):
        pixels, totals = 100 * np.mean([trials.coverage(each, areas, random) for each in sets], 0)
        yield str(areas), f"{pixels:.0f} %", f"{totals:.0f} % of {len(sets)}"


def seconds_per_fit() -> float:
    dataset = datasets(LOPE, 3.0, 2)[0]
    start = time.process_time()
    trials.score(dataset, 100)
    return (time.process_time() - start) / 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tests", type=int, default=500, choices=range(100, 5001, 100), metavar="N"
    )
    tests = parser.parse_args().tests
    for error in TERRAIN_ERRORS_M:
        title = f"Relative RMSD in % at 2.25 ha, median (quartiles). Terrain error {error:.0f} m."
        header = ("site like", "2 areas", "2 areas, no prior", "50 areas", "every true value")
        table(title, header, by_site(tests, error))
    header = ("calibration areas alone", *(f"terrain error {e:.0f} m" for e in TERRAIN_ERRORS_M))
    table("Lopé with two headings.", header, without_estimation_areas(tests))
    header = ("calibration areas", "true values within one SD", "true totals within their error")
    table("Coverage over all sites. Terrain error 3 m.", header, coverage())
    print(f"\nOne fit takes {1000 * seconds_per_fit():.0f} ms of CPU time.")


if __name__ == "__main__":
    main()
