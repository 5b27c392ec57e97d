"""The report in a browser."""

import re

import numpy as np
import pandas as pd
import pytest

import stacproc
from tests.server.landscape import MARKUP, box
from tests.server.test_answers import hectares
from tests.server.test_sharing import TITLE, product, visit  # noqa: F401


def test_the_report_holds_its_figures_and_needs_no_other_file(browser, product, tmp_path):  # noqa: F811
    bounds = 10.45, 51.35, 10.65, 51.55
    feature = {"type": "Feature", "properties": {"name": MARKUP}, "geometry": box(*bounds)}
    plots = pd.DataFrame({"lon": np.linspace(10.46, 10.64, 5), "lat": 51.4, "agb": 300})
    out = tmp_path / "sent" / "report.html"
    result = stacproc.report(product, aoi=feature, year=2019, out=out, plots=plots)
    assert result.rows[0].total_agb_mg == pytest.approx(390 * hectares(*bounds), rel=1e-4)
    assert "Ann" not in re.sub('base64,[^"]*', "", out.read_text())
    assert str(product.parent) not in out.read_text()
    with visit(browser, out.parent) as (page, url):
        page.set_viewport_size({"width": 360, "height": 640})
        page.goto(f"{url}report.html")
        assert page.title() == f"{TITLE}: forest biomass, 2019"
        text = page.locator("body").inner_text()
        for part in (
            MARKUP[:40],
            "Biomass in 2019",
            "\t390",
            "+90.0 Mg/ha (+30 %)",
            "© JAXA",
            "CC-BY-4.0",
        ):
            assert part in text
        assert "run --profile PROFILE.toml --tile N52E010 --year 2019 --method cci" in text
        widths = page.evaluate("() => [...document.images].map((image) => image.naturalWidth)")
        assert len(widths) == 3 and all(widths)
        assert page.evaluate("() => document.documentElement.scrollWidth") == 360
