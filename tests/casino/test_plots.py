"""Which plots calibrate, and what is sampled at them."""

import numpy as np
import pytest

from stacproc.errors import InputError
from stacproc.inputs.plots import outlines, read_plots
from stacproc.inputs.profile.sections import CasinoSettings
from stacproc.methods.casino import areas, fit_region
from stacproc.methods.casino.areas import eligible
from tests.support.pband import settings_of, write_plots

GOOD = (10.95, -0.23, 300)


@pytest.mark.parametrize(
    ("rows", "year", "cause"),
    [
        ([GOOD], 2025, "only one is usable. Add another"),
        ([GOOD, GOOD], 2025, "only one.*the same place"),
        ([GOOD, (10.96, -0.24, 60)], 2025, r"only one.*below min_plot_agb.*row 3"),
        ([GOOD, (10.5, -0.5, 250), (20, 5, 250)], 2025, r"only one.*2 outside.*rows 3, 4"),
        ([GOOD, (10.9201, -0.24, 250)], 2025, r"only one.*1 outside"),
        ([(10.96, -0.24, 60)], 2025, "none is usable"),
        ([GOOD, (10.96, -0.24, 250)], 2019, "images of 2019, and none is usable"),
    ],
)
def test_fewer_than_two_usable_plots_get_a_clear_error(ready, tmp_path, rows, year, cause):
    with pytest.raises(InputError, match=cause):
        settings_of(ready, write_plots(tmp_path / "plots.csv", rows), [year])


def test_each_year_takes_the_nearest_census_of_each_place(tmp_path):
    rows = [(10, 1, 200, 2020), (10, 1, 240, 2026), (10, 1, 260, 2026), (11, 1, 300, 2012)]
    rows += [(12, 1, 350, 2020), (12, 1, 5, 2026)]  # cleared in between
    plots = read_plots(write_plots(tmp_path / "plots.csv", rows, "lon,lat,agb,year"))
    assert eligible(plots, 2021, CasinoSettings()).agb.tolist() == [200, 300, 350]
    assert eligible(plots, 2025, CasinoSettings()).agb.tolist() == [250]


def test_the_order_of_rows_changes_nothing(ready, landscape, tmp_path):
    rows = landscape.plots(4, columns=230)
    forwards, backwards = (
        settings_of(ready, write_plots(tmp_path / "plots.csv", order)).regional
        for order in (rows, rows[::-1])
    )
    assert forwards == backwards


def test_plots_in_tiles_that_are_not_read_whole_are_sampled_alike(
    ready, landscape, tmp_path, monkeypatch
):
    plots = read_plots(write_plots(tmp_path / "plots.csv", landscape.plots(12, columns=230)))
    whole = areas.sample(settings_of(ready).profile, plots, 2025)
    monkeypatch.setattr(areas, "_ESTIMATION_TILES", 1)
    part = areas.sample(settings_of(ready).profile, plots, 2025)
    assert len(part.tiles) == 2
    assert part.areas.calibration.s == pytest.approx(whole.areas.calibration.s, abs=1e-4)


def test_plots_that_contradict_the_radar_are_warned_of(ready, landscape, tmp_path):
    savanna = np.argwhere(landscape.forest.agb[8:-8, 8:170] < 4)[::40][:6] + 8.5
    cleared = [(10.92 + column / 2250, -0.2 - row / 2250, 350) for row, column in savanna]
    plots = write_plots(tmp_path / "plots.csv", landscape.plots(10) + cleared)
    fit = fit_region(settings_of(ready), [], [2025], read_plots(plots)).parameters["years"]["2025"]
    assert any("have been cleared" in warning for warning in fit["warnings"])


def test_a_point_stands_for_a_square_of_its_area(tmp_path):
    plots = read_plots(write_plots(tmp_path / "plots.csv", [(10, 60, 200)], area_ha=4))
    west, south, east, north = outlines(plots)[0].bounds
    assert ((east - west) * 55_800, (north - south) * 111_412) == pytest.approx((200, 200), abs=1)
