"""Runs the public `stacproc.run` on simulated and real inputs, each distinct run only once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import stacproc
from benchmarks.accuracy_checks.ladder import YEARS
from benchmarks.accuracy_checks.no_radar import NO_RADAR, publish_without_radar, without_radar
from stacproc.grid import Tile
from stacproc.inputs.plots import read_plots
from stacproc.inputs.profile.loading import load_profile
from stacproc.methods import registry
from stacproc.methods.base import Settings, YearMap
from stacproc.products.product import Product
from stacproc.science.biomasar.settings import ModelSettings

METHODS = ("cci", "joint", "globbiomass")
WITH_NO_RADAR = (*METHODS, NO_RADAR)


@dataclass
class Workshop:
    """Where inputs are kept and maps are made, and at what size."""

    inputs: Path  # may outlive the code that is measured
    scratch: Path  # must not
    size: float = 1.0  # of a simulated square, in degrees
    seed: int = 0
    years: tuple[int, ...] = YEARS
    workers: int | None = None
    model: ModelSettings | None = None  # for `map`, in place of the release's
    _products: dict[str, Product] = field(default_factory=dict)

    def run(self, profile: Path, years: Sequence[int], **options: object) -> Product:
        """Map with the options of `stacproc.run`, and open the result. NO_RADAR is a method too."""
        options = {"method": "cci", "harmonize": False, **options}
        key = repr((profile, tuple(years), sorted(options.items())))
        if key not in self._products:
            out = self.scratch / f"map-{len(self._products)}"
            if options.get("method") == NO_RADAR:
                publish_without_radar(profile, Tile.parse(str(options["tile"])), years, out)
            elif failed := stacproc.run(
                profile, year=years, out=out, workers=self.workers, **options
            ).failed:
                raise RuntimeError(f"{key} failed: {failed}")
            self._products[key] = Product.open(out)
        return self._products[key]

    def map(
        self,
        profile: Path,
        tile: Tile,
        years: Sequence[int],
        method: str,
        harmonize: bool = False,
        plots: Path | None = None,
    ) -> dict[int, YearMap]:
        """The tile job's arrays, made in this process and not published. No edges are blended."""
        loaded = load_profile(profile)
        alone = loaded.retrieval.model_copy(update={"blend_edges": False})
        loaded = loaded.model_copy(update={"retrieval": alone})
        if method == NO_RADAR:
            return {year: without_radar(loaded, tile, year) for year in years}
        settings = Settings(loaded, method, harmonize, model=self.model)
        if plots and (fit := registry.fit_region(settings, [tile], years, read_plots(plots))):
            settings = replace(settings, regional=fit.parameters)
        return {year: one for year, one in registry.map_tile(settings, tile, years).items() if one}


def systematic_error(product: Product) -> float:
    """What the first map states, in percent."""
    return 100 * product.entries()[0].facts["systematic_error"]
