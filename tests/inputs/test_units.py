"""Units as people write them in headers, tags and names. The factors are worked out by hand."""

import pytest

from stacproc.inputs.metadata.units import density_unit, metres_in

# fmt: off
STOCKS = {
    "AGB (10 kg/ha)": 0.01, "10 kg/ha": 0.01, "agb_10kg_ha": 0.01, "AGB [100 kg ha⁻¹]": 0.1,
    "AGB (10³ kg/ha)": 1, "biomass, 10^3 kg/ha": 1, "AGB (1,000 kg/ha)": 1, "AGB (dt/ha)": 0.1,
    "AGB (×10 kg/ha)": 0.01, "AGB in thousands of pounds per acre": 1.12085, "0.1 Mg/ha": 0.1,
    "AGB (0,1 t/ha)": 0.1, "AGB (tenths of Mg/ha)": 0.1, "Mg/ha × 10": 0.1, "agb_x100": 0.01,
    "AGB (Mg/ha)*10": 0.1, "AGB (t/ha x 0.1)": 0.1, "Mg/ha scaled by 10": 0.1,
    "short tons per acre": 2.2417, "US tons/acre": 2.2417, "tonnes per acre": 2.47105,
    # These numbers are a year, a diameter, a pixel, a plot and a cell's own value.
    "AGB 2010 Mg/ha": 1, "AGB in 2000 (kg/ha)": 0.001, "AGB_10_Mg_ha": 1, "AGB (10 cm, t/ha)": 1,
    "AGB 100x100 m (t/ha)": 1, "agb_100m_Mg_ha": 1, "Mg/0.1 ha": 10, "100 Mg/ha": 1,
}
LENGTHS = {
    "Canopy height (ft)": 0.3048, "height in feet": 0.3048, "US survey foot": 0.3048,
    "chm_2020_ft": 0.3048, "chm_3ft_feet": 0.3048, "ftUS": 0.3048, "RH98 [cm]": 0.01, "0.1 m": 0.1,
    "10 cm": 0.1, "height_x10": 0.1, "height (m × 100)": 0.01, "Metres": 1, "chm_50cm_dm": 0.1,
    "chm_50cm": None, "CHM, 3 ft pixels": None, "height (10 m)": None, "10 m": None, "left": None,
}
# fmt: on


@pytest.mark.parametrize("text", STOCKS)
def test_a_stocks_unit_and_its_multiplier(text):
    unit = density_unit(text)
    assert unit.factor == pytest.approx(STOCKS[text], rel=1e-4) and unit.doubt is None


@pytest.mark.parametrize("text", ["AGB (kg/ha × 1000)", "AGB (x10 Mg/ha)", "t/acre", "tons/acre"])
def test_a_unit_that_reads_two_ways_has_no_factor(text):
    unit = density_unit(text)
    assert unit.factor is None and unit.doubt
    assert unit.likely == (pytest.approx(2.2417, rel=1e-4) if "tons" in text else None)


@pytest.mark.parametrize("name", ["agb_GHA", "agb_ghana", "agb_tacoma", "biomass_MG", "prior_c"])
def test_a_place_in_a_name_is_no_unit(name):
    assert density_unit(name, in_name=True) is None


@pytest.mark.parametrize("text", LENGTHS)
def test_a_length_is_told_from_a_pixels_size(text):
    assert metres_in(text) == pytest.approx(LENGTHS[text])
