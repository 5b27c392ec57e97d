"""How a product shows in other programs: its title, its items' outlines and its QGIS styles."""

import json
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

import stacproc
from stacproc.grid import Grid
from stacproc.products.publish import outline_of
from tests.support.products import make_product

QGIS = """
import json, sys
from qgis.core import QgsApplication, QgsRasterLayer
application = QgsApplication([], False)
application.initQgis()
layer = QgsRasterLayer(sys.argv[1])
colour = layer.renderer().block(1, layer.extent(), 1, 1).color(0, 0)
print(json.dumps([f"#{colour & 0xFFFFFF:06x}", [name for name, _ in layer.legendSymbologyItems()]]))
"""


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    maps = {("N52E010", 2019): (350, 20), ("N52E010", 2021): (200, 20)}
    return make_product(tmp_path_factory.mktemp("styled"), maps)


@pytest.mark.parametrize("seed", range(5))
def test_an_outline_holds_every_mapped_pixel_and_little_else(seed):
    grid = Grid(213_750, 42_750, 300, 200, 1125)
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=grid.shape), 25)
    mapped = field > np.quantile(field, 0.8)
    outline, (rows, columns) = outline_of(mapped, grid), np.nonzero(mapped)
    assert outline.is_valid
    assert shapely.contains_xy(outline, grid.longitudes[columns], grid.latitudes[rows]).all()
    assert outline.area * 1125**2 < 1.7 * mapped.sum()


def test_a_style_names_the_band_of_the_last_year(product, tmp_path):
    result = stacproc.export(product, format="geotiff", out=tmp_path / "one.tif")
    assert [Path(file).name for file in result.styles] == ["one.qml", "one.agb_sd.qml"]
    with rasterio.open(*result.files) as raster:
        bands = [ElementTree.parse(f).find(".//rasterrenderer").get("band") for f in result.styles]
        assert [raster.descriptions[int(k) - 1] for k in bands] == ["agb_2021", "agb_sd_2021"]


@pytest.mark.skipif(
    not Path("/usr/lib/python3/dist-packages/qgis").exists(), reason="needs Debian's python3-qgis"
)
@pytest.mark.parametrize(
    ("layer", "colour", "label"),
    [
        ((), "#78c679", "200 Mg/ha"),
        (["change", "agb"], "#543005", "0 Mg/ha"),
        ("change_qf", "#8c510a", "Loss"),
    ],
)
def test_qgis_opens_an_export_in_its_colours(product, tmp_path, layer, colour, label):
    out, area = tmp_path / "one.tif", shapely.box(10.1, 51.1, 10.2, 51.2)
    stacproc.export(product, format="geotiff", out=out, aoi=area, layer=layer)
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path), "PATH": "/usr/bin"}
    done = subprocess.run(
        ["/usr/bin/python3", "-c", QGIS, out], capture_output=True, env=environment
    )
    shown, legend = json.loads(done.stdout)
    assert shown == colour and label in legend
