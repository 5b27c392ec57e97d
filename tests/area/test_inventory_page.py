"""The manual's page on inventories, run on a simulated country whose emission factors are known."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from typer.testing import CliRunner

from benchmarks.designs import SIDE, YEARS, Forest, clustered
from stacproc.cli import app
from stacproc.grid import Grid
from tests.support.areas import pixel_box, write_aoi, write_raster

PAGE = Path(__file__).resolve().parents[2] / "docs/inventory.md"
CO2E = 1.24 * 0.47 * 44 / 12


def test_the_page_leads_to_the_true_emission_factors(tmp_path, monkeypatch, capsys):
    forest, grid = Forest.simulated(0), Grid(190 * 1125, 90 * 1125, SIDE, SIDE)
    blocks = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE.read_text(encoding="utf-8")))
    draw, cleared = clustered(forest, np.random.default_rng(0), 400), forest.truth[1] < 10
    rows, columns = np.divmod(draw["pixel"], SIDE)
    plots = {"plot": draw["pixel"], "cluster": draw["cluster"], "stratum": "upland", "weight": 5}
    plots |= {"longitude": grid.longitudes[columns], "latitude": grid.latitudes[rows]}
    visits = []
    for year, truth, mapped in zip(YEARS, forest.truth, forest.mapped, strict=True):
        write_raster(tmp_path / f"agb_{year}.tif", mapped.reshape(grid.shape), grid.transform)
        use = (truth < 10).reshape(grid.shape).astype("uint8")
        with rasterio.open(
            write_raster(tmp_path / f"use_{year}.tif", use, grid.transform), "r+"
        ) as file:
            file.update_tags(legend="0 Forest land\n1 Cropland")
        visits.append(pd.DataFrame(plots | {"year": year, "agb": truth[draw["pixel"]]}))
    header = blocks["csv"].splitlines()[0].split(",")
    pd.concat(visits)[header].to_csv(tmp_path / "inventory.csv", index=False)
    write_aoi(tmp_path, pixel_box(0, 0, SIDE, SIDE, north=0)).rename(tmp_path / "country.geojson")
    monkeypatch.chdir(tmp_path)

    command = shlex.split(blocks["sh"].replace("\\\n", ""))[1:]
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    (stock,) = pd.read_csv("stocks.csv").itertuples()
    assert (stock.stratum, stock.plots_used) == ("Forest land", 400)
    assert stock.co2e_per_ha_low < CO2E * forest.truth[0].mean() < stock.co2e_per_ha_high

    exec(blocks["python"], {})
    printed = re.findall(r"to (.*): (\d+) ha at (-?\d+) ± (\d+)", capsys.readouterr().out)
    assert [line[0] for line in printed] == ["Forest land", "Cropland"]
    for (_, area, factor, half_width), where in zip(printed, (~cleared, cleared), strict=True):
        true = -CO2E * np.diff(forest.truth, axis=0)[0, where].mean()
        assert float(area) == pytest.approx(where.sum() * grid.row_areas_ha[0], abs=1)
        assert abs(float(factor) - true) <= float(half_width) + 1 < 0.2 * abs(true)
