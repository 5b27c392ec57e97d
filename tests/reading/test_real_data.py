"""Real files, against what their own pixels and metadata say."""

from datetime import date

import numpy as np
import pytest
import rasterio

from stacproc.errors import InputError
from stacproc.grid import Grid, Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from stacproc.science.codes import Land
from tests.support.reading import decibels

RADAR = {"c_band": {"files": {"vv": "unused.tif"}, "units": "power"}}


def pixels(path, **options):
    with rasterio.open(path) as file:
        return file.read(1, **options).astype(float)


def reader_of(grid, **sections):
    return Reader(Profile.model_validate(RADAR | sections), grid.bounds)


@pytest.mark.parametrize(
    ("site", "tile", "band", "year", "name", "file", "linear"),
    [
        ("hainich", "N52E010", "c", 2021, "vh", "resampled100_VH", lambda v: 10 ** (v / 10)),
        (
            "juupajoki",
            "N62E024",
            "l",
            2017,
            "hv",
            "PALSAR-2_HV_Juupajoki",
            lambda v: v**2 / 10**8.3,
        ),
        ("mondah", "N01E009", "l", 2010, "hv", "alos_backscatter_hv", lambda v: v),
    ],
)
def test_sites_keep_their_mean_power_and_forest_is_bright(
    shared, site, tile, band, year, name, file, linear
):
    folder, grid = shared / "data" / site, Tile.parse(tile).grid()
    reader = Reader(load_profile(folder / "profile.toml"), grid.bounds)
    (image,) = reader.read(band, reader.acquisitions(band, year, grid)[0], grid)
    power, cover = image.power[name], reader.tree_cover(year, grid)
    assert abs(decibels(np.nanmean(power) / linear(pixels(folder / f"{file}.tif")).mean())) < 0.02
    assert decibels(np.nanmedian(power[cover > 70]) / np.nanmedian(power[cover < 5])) > 3


def test_a_jaxa_tile_as_downloaded(shared, monkeypatch):
    # The twin below opens the archive itself, and GDAL would leave a file beside it.
    monkeypatch.setenv("CPL_VSIL_GZIP_WRITE_PROPERTIES", "NO")
    archive = shared / "data/jaxa-tile/N23W161_20_MOS_F02DAR.tar.gz"
    grid = Grid.covering((-160.4, 22, -160, 22.2))
    reader = reader_of(grid, l_band={"files": str(archive), "units": "jaxa_dn"})
    (image,) = reader.read("l", reader.acquisitions("l", 2020, grid)[0], grid, ["hv"])
    assert image.time.date() == date(2020, 9, 9)  # as its XML says
    numbers, mask = (
        pixels(
            f"/vsitar/{archive}/N23W161_20_{name}_F02DAR.tif", window=((3600, 4500), (2700, 4500))
        ).reshape(grid.height, 4, grid.width, 4)
        for name in ("sl_HV", "mask")
    )
    whole = np.isin(mask, (50, 255)).all((1, 3))
    expected = (numbers**2).mean((1, 3)) / 10**8.3
    np.testing.assert_allclose(image.power["hv"][whole], expected[whole], rtol=1e-5)
    assert np.isnan(image.power["hv"][(mask == 0).all((1, 3))]).all()
    assert (image.water == ((mask == 50).mean((1, 3)) > 0.5))[whole].all()


def test_opera_dates_with_two_thirds_missing(shared):
    folder, grid = shared / "data/opera-rtc", Tile.parse("S05E143").grid(720)
    reader = reader_of(grid, c_band={"files": str(folder / "*.tif"), "units": "power"})
    found = reader.acquisitions("c", 2024, grid)
    for acquisition, path in zip(found, sorted(folder.glob("*.tif")), strict=True):
        power, source = reader.read("c", acquisition, grid)[0].power["vh"], pixels(path)
        assert abs(decibels(np.nanmean(power) / np.nanmean(source))) < 0.05
        area_ha = np.isfinite(power).sum(axis=1) @ grid.row_areas_ha
        assert area_ha == pytest.approx(np.isfinite(source).sum() * 0.09, rel=0.02)


def test_hansen_cover_and_loss_and_cgls_classes(shared):
    folder, grid = shared / "data/ancillary", Grid.covering((-71.8, 18.6, -71.6, 18.7))
    cover, loss = (next(folder.glob(f"Hansen*{name}*")) for name in ("treecover", "lossyear"))
    classes = str(folder / "W080N20_LC100_v3.0.1_2019.tif")
    reader = reader_of(
        grid,
        tree_cover={"files": {"data": str(cover), "loss_year": str(loss)}, "year": 2000},
        land_cover={"files": classes, "legend": "cgls"},
    )
    percent = reader.tree_cover(2020, grid)
    assert np.nanmean(percent) == pytest.approx(pixels(cover).mean(), abs=0.5)
    lost = np.isin(pixels(loss), range(1, 21)).mean()
    assert (
        lost
        < np.count_nonzero(reader.loss_years(2020, grid, least=0.05)) / np.isfinite(percent).sum()
        < 4 * lost
    )
    assert np.mean(reader.land_cover(2020, grid)[percent > 80] == Land.FOREST) > 0.9
    with pytest.raises(InputError, match="tree_classes"):
        reader_of(grid, tree_cover={"files": classes}).tree_cover(2020, grid)


def test_worldcover_gives_the_full_resolution_tree_share(shared):
    path = shared / "data/ancillary/ESA_WorldCover_10m_2021_v200_N00E006_Map.tif"
    grid = Grid.covering((6.6, 0.2, 6.8, 0.4))
    cover = reader_of(grid, tree_cover={"files": str(path), "tree_classes": 10}).tree_cover(
        2021, grid
    )
    trees = pixels(path, window=((31200, 33600), (7200, 9600))) == 10
    assert cover.mean() == pytest.approx(100 * trees.mean(), abs=0.3)
    with pytest.raises(InputError, match="tree_classes"):
        reader_of(grid, tree_cover={"files": str(path)}).tree_cover(2021, grid)
