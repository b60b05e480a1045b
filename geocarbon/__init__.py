"""Forest carbon per stand from repeated airborne laser scans.

The names in `__all__` are the public interface; docs/api.md describes them. They are loaded on
first use, so that importing the package, and `geocarbon --help`, costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "run": "workflow.job.run",
    "check_project": "workflow.job.check",
    "init_project": "workflow.init",
    "simulate_campaign": "workflow.simulate",
    "grid_metrics": "workflow.scans.metrics",
    "plot_metrics": "workflow.scans.metrics",
    "fit_model": "workflow.models.fit",
    "predict_map": "workflow.models.predict",
    "carbon_change": "workflow.carbon.change",
    "soil_carbon": "workflow.carbon.soil",
    "zonal_stats": "workflow.zonal",
    "detect_disturbance": "workflow.disturbance.detect",
    "yearly_climate": "workflow.climate.exports",
    "fetch_frost": "workflow.climate.frost",
    "fit_allometry": "workflow.allometry.fit",
    "tree_biomass": "workflow.allometry.stand",
    "fit_yield_curves": "workflow.yields.curves",
    "carbon_fixation": "workflow.yields.fixation",
    "list_species": "workflow.species.sets",
    "volume_to_biomass": "workflow.biomass.convert",
    "harmonise_volume": "workflow.biomass.harmonise",
    "volume_curves": "workflow.biomass.curves",
    "select_biomass_equation": "workflow.biomass.select",
    "jrc_library": "workflow.biomass.library",
    "afforest": "workflow.afforest.plantings",
    "stocking_advice": "workflow.afforest.advice",
    "yield_table_biomass": "workflow.afforest.yield_table",
    "fit_survival": "workflow.afforest.survival",
    "Results": "outputs.results",
    "GeocarbonError": "errors",
    "InputError": "errors",
    "OutputError": "errors",
    "GeocarbonWarning": "notes",
}
__all__ = [*_HOMES, "soil"]


def __getattr__(name: str) -> Any:
    if name == "soil":
        return import_module("geocarbon.soil")
    if name in _HOMES:
        return getattr(import_module(f"geocarbon.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'geocarbon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
