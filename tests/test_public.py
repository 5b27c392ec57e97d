"""What programs rely on. Names may be added here, but none may go."""

import inspect
import subprocess
import sys

import pytest
import typer.main

import stacproc
from stacproc.cli import app

# Positional arguments, then keywords.
RELEASED = {
    "aggregate": (
        "product * resolution out year forest_mask forest_class min_cover "
        "correlation_decay progress"
    ),
    "allometry": "* footprints out min_sensitivity keep footprints_crs column sheet",
    "bias": (
        "product * plots out year catalog cell min_plots plots_crs column sheet "
        "growth max_years loss_year forest_mask forest_class min_cover progress"
    ),
    "catalogs": "name *",
    "change": "product * year out progress",
    "demo": "out * progress",
    "diagnose": "product * tile year out image",
    "export": "product * format out year aoi crs layer",
    "load": "profile * catalog aoi year resolution crs aoi_layer",
    "map": (
        "profile * catalog aoi year out resolution crs aoi_layer method harmonize plots plots_crs "
        "column sheet overwrite progress"
    ),
    "open": "product * year layer bbox",
    "plan": "catalog * year tile bbox aoi progress",
    "rebuild": "product * prune",
    "report": (
        "product * aoi year out forest_mask forest_class min_cover correlation_decay name_field "
        "total confidence carbon_fraction root_shoot plots plots_crs column sheet progress"
    ),
    "retrieve": (
        "* c_band l_band tree_cover tree_classes loss_year land_cover legend canopy_height "
        "biomass_prior predictors forest year method check_inversion harmonize plots plots_crs "
        "column sheet progress"
    ),
    "run": (
        "catalog * year out tile bbox aoi method plots plots_crs column sheet "
        "harmonize workers scheduler queue overwrite progress"
    ),
    "serve": "product * host port ready public_url background",
    "stats": (
        "product * aoi year forest_mask forest_class min_cover correlation_decay "
        "total confidence carbon_fraction root_shoot plots plots_crs column sheet progress"
    ),
    "status": "product *",
    "validate": (
        "product * year plots reference layer cell min_plots at_plots plots_crs "
        "column sheet growth max_years loss_year forest_mask forest_class min_cover "
        "reference_sd reference_band reference_nodata out"
    ),
}


@pytest.mark.parametrize("name", RELEASED)
def test_released_arguments_are_kept(name):
    positional, keywords = (part.split() for part in RELEASED[name].split("*"))
    parameters = list(inspect.signature(getattr(stacproc, name)).parameters)
    assert parameters[: len(positional)] == positional
    assert set(keywords) <= set(parameters)


def test_every_command_is_a_documented_function():
    commands = set(typer.main.get_command(app).commands)
    assert commands == set(RELEASED) - {"open", "load", "retrieve"}
    assert all(getattr(stacproc, name).__doc__ for name in RELEASED)


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "stacproc", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "rasterio", "pydantic", "pystac"}


def test_a_job_can_start_reading_before_scipy_s_parts_are_loaded():
    code = "import sys, stacproc.jobs.run, stacproc.methods.biomasar.tile; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "rasterio" in loaded
    assert not loaded & {"scipy.ndimage", "scipy.special", "scipy.fft", "scipy.sparse", "pandas"}


@pytest.mark.parametrize("name", ["plan", "run", "bias"])
def test_a_profile_is_given_by_either_flag(name):
    options = typer.main.get_command(app).commands[name].params
    assert ["--profile", "--catalog"] in [option.opts for option in options]
