"""Forest above-ground biomass maps from radar: STAC in, COGs and STAC out.

The names in `__all__` are the public interface. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stacproc._version import __version__
from stacproc.errors import InputError, MissingExtraError, SourceError, StacprocError

if TYPE_CHECKING:  # for editors and type checkers, which do not follow `__getattr__`
    from stacproc.analysis.aggregate import aggregate as aggregate
    from stacproc.analysis.allometry import allometry as allometry
    from stacproc.analysis.bias import bias as bias
    from stacproc.analysis.change import change as change
    from stacproc.analysis.cube import open as open
    from stacproc.analysis.diagnose.command import diagnose as diagnose
    from stacproc.analysis.totals import stats as stats
    from stacproc.analysis.validate import validate as validate
    from stacproc.cubes.load import load as load
    from stacproc.cubes.project import map as map
    from stacproc.cubes.retrieve import retrieve as retrieve
    from stacproc.inputs.profile.builtin import catalogs as catalogs
    from stacproc.jobs.plan.command import plan as plan
    from stacproc.jobs.run import run as run
    from stacproc.jobs.status import status as status
    from stacproc.products.catalog import rebuild as rebuild
    from stacproc.server.serve import serve as serve
    from stacproc.sharing.export import export as export
    from stacproc.sharing.report.command import report as report
    from stacproc.simulate.demo import demo as demo

# Imported on first use, so that `--help` and a tile job load only what they need.
_HOMES = {
    "aggregate": "analysis.aggregate",
    "allometry": "analysis.allometry",
    "bias": "analysis.bias",
    "catalogs": "inputs.profile.builtin",
    "change": "analysis.change",
    "demo": "simulate.demo",
    "diagnose": "analysis.diagnose.command",
    "export": "sharing.export",
    "load": "cubes.load",
    "map": "cubes.project",
    "open": "analysis.cube",
    "plan": "jobs.plan.command",
    "rebuild": "products.catalog",
    "report": "sharing.report.command",
    "retrieve": "cubes.retrieve",
    "run": "jobs.run",
    "serve": "server.serve",
    "stats": "analysis.totals",
    "status": "jobs.status",
    "validate": "analysis.validate",
}

__all__ = ["InputError", "MissingExtraError", "SourceError", "StacprocError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stacproc' has no attribute {name!r}")
    return getattr(import_module(f"stacproc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
