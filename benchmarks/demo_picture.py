"""Draw docs/images/demo.png from a run of the demo: truth, AGB, SD and change.

python benchmarks/demo_picture.py [--demo DIR] [--out FILE]
"""

import argparse
import io
import math
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from PIL import Image

import stacproc
from stacproc.grid import Grid
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.reading import Reader
from stacproc.products.layers import LAYERS
from stacproc.products.product import Product
from stacproc.science.codes import Land
from stacproc.simulate.demo import SCENARIO, YEARS
from stacproc.simulate.simulation import Simulation

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "demo.png"
WINDOW = Grid.covering((9.04, 49.34, 9.6, 49.704))  # about 40 km each way
WATER = "#7fb2dc"
STEPS = 41  # of a ramp, so that three ramps and the greys fit one PNG palette


def ramp(name: str) -> Colormap:
    """A layer's own colours, with water where there is no value."""
    colours = LinearSegmentedColormap.from_list(name, LAYERS[name].colours, STEPS)
    return colours.with_extremes(bad=WATER)


def palette() -> Image.Image:
    """Exactly the picture's colours. A fitted palette would drop rare ones, such as loss."""
    ramps = [ramp(name)(np.arange(STEPS))[:, :3] for name in ("agb", "agb_sd", "change")]
    greys = np.linspace((0, 0, 0), (1, 1, 1), 32)
    image = Image.new("P", (1, 1))
    image.putpalette((255 * np.vstack([*ramps, greys, to_rgb(WATER)])).astype(np.uint8).tobytes())
    return image


def draw(folder: Path) -> Figure:
    """Four panels of one window, in the published layers' own colours."""
    result, (first, last) = stacproc.demo(folder), YEARS
    simulation, product = Simulation(result.profile.parent, SCENARIO), Product.open(folder)
    panels = (
        (f"Simulated truth, {last}", "agb", simulation.truth(last, WINDOW)),
        (f"Mapped AGB, {last}", "agb", product.read("agb", last, WINDOW)),
        ("Its standard deviation", "agb_sd", product.read("agb_sd", last, WINDOW)),
        (f"Change since {first}", "change", product.read("change", YEARS, WINDOW)),
    )
    reader = Reader(load_profile(result.profile), WINDOW.bounds)
    water = reader.land_cover(last, WINDOW) == Land.WATER
    figure = Figure(figsize=(14, 4.5), dpi=100, layout="constrained")
    aspect = 1 / math.cos(math.radians(np.mean(WINDOW.latitudes)))
    style = {"aspect": aspect, "interpolation": "nearest"}
    for axes, (title, name, pixels) in zip(figure.subplots(1, 4), panels, strict=True):
        layer = LAYERS[name]
        low, high = layer.display_range
        shown = np.where(water, np.nan, pixels)
        image = axes.imshow(shown, ramp(name), vmin=low, vmax=high, **style)
        axes.set(title=title, xticks=[], yticks=[])
        axes.spines[:].set_color("#bbbbbb")
        bar = figure.colorbar(image, location="bottom", shrink=0.8, pad=0.02, label=layer.unit)
        bar.outline.set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--demo", type=Path, help="an earlier demo's folder, to use again")
    parser.add_argument("--out", type=Path, default=PICTURE)
    given = parser.parse_args()
    full_colour = io.BytesIO()
    with tempfile.TemporaryDirectory() as scratch:
        draw(given.demo or Path(scratch)).savefig(full_colour, format="png")
    given.out.parent.mkdir(parents=True, exist_ok=True)
    picture = Image.open(full_colour).convert("RGB")
    picture.quantize(palette=palette(), dither=Image.Dither.NONE).save(given.out, optimize=True)
    print(f"{given.out}: {given.out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
