"""The main job: from scans and plots to a stand map with its inventory and carbon."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geocarbon import notes
from geocarbon.errors import Problems
from geocarbon.grid import Floats
from geocarbon.inventory import ModelSet
from geocarbon.inventory.predict import warn_of_extrapolation
from geocarbon.inventory.project_models import model_assisted
from geocarbon.inventory.stand_values import inventory_summary
from geocarbon.io.files import PathLike
from geocarbon.lidar.survey import Extras, SurveyScan, scan_survey
from geocarbon.lidar.survey_metrics import surface_resolution
from geocarbon.outputs.folder import check_folder, load_report, write_results
from geocarbon.outputs.results import Results
from geocarbon.outputs.stored_cells import StoredCells
from geocarbon.parallel import Execution
from geocarbon.parallel.tuning import memory_reused
from geocarbon.pipeline import TASK_MODULES, passes, stand_tables
from geocarbon.pipeline.check import CACHE, RESULTS, expected_cost, require_room
from geocarbon.pipeline.inputs import Inputs, read_inputs
from geocarbon.pipeline.modelling import project_models
from geocarbon.pipeline.period_areas import with_period_areas
from geocarbon.pipeline.project import load_project, project_path, with_options
from geocarbon.pipeline.stages import Stages
from geocarbon.pipeline.stands import NO_CLIMATE, OUTSIDE, Stands, check_overlap, placed_stands
from geocarbon.pipeline.summary import input_checksums, summary_of
from geocarbon.soil.plausible import check_dead_change
from geocarbon.stands.delineation.surveys import delineate_surveys
from geocarbon.stands.stand_map import read_stand_map, with_plot_species

DEFAULT_CHANGED = (
    'The default method has changed to "recommended". For the figures of geocarbon 0.1, put '
    'method = "paper" at the top of the project file.'
)


def run(
    project: PathLike,
    out: PathLike | None = None,
    *,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    skip_bad: bool = False,
) -> Results:
    """Run a project file, write the output folder and give its contents.

    Everything that `check_project` looks at is checked first, and all faults are raised in one
    `InputError`.

    Args:
        project: The project file, or the folder that holds it as project.toml.
        out: The output folder, by default `results` beside the project file. It also keeps the
            finished work, so a run that was stopped goes on where it was, and a second run redoes
            only what has changed.
        draws: The number of draws for the standard errors, in place of the project's. With 0
            there are no standard errors.
        workers: The number of local cores to use; by default all that the memory allows.
        scheduler: The address or the client of a Dask cluster to run on instead.
        skip_bad: Whether to leave damaged tiles out and record them, rather than stop.

    Returns:
        The stands, maps, models and summary. The maps are read from `out` when they are used.
    """
    project_file, problems = project_path(project), Problems()
    folder = project_file.parent / RESULTS if out is None else Path(out)
    execution = Execution(workers, scheduler)
    with notes.collecting() as noted, ExitStack() as cleanup:
        cleanup.callback(execution.stop_processes)
        settings = with_options(load_project(project_file, problems), draws, skip_bad)
        problems.attempt(check_folder, folder, [project_file, *settings.files])
        inputs = read_inputs(settings, problems)
        cost = expected_cost(inputs, execution.workers)
        require_room(cost, folder)
        execution.use_processes(cost.shared_seconds, *TASK_MODULES)
        if "method" not in settings.model_fields_set:
            notes.act(DEFAULT_CHANGED)
        checksums = input_checksums(inputs, project_file)
        with execution:
            stages = Stages(folder / CACHE / "blocks", execution)
            beside_scans = execution.beside(partial(_beside_scans, inputs))
            with memory_reused():
                scans = _scans(inputs, folder, execution)
                for note in beside_scans.result():
                    notes.emit(note)
                tables, findings = _findings(inputs, scans, stages)
            summary = summary_of(inputs, project_file, checksums, scans, findings, noted)
            results = Results(**tables, summary=summary, folder=folder)
            write_results(results, folder, execution, settings.outputs)
    stages.forget_unused()
    return results


def _findings(
    inputs: Inputs, scans: Sequence[SurveyScan], stages: Stages
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The stages after the scans. Gives the fields of `Results`, and the keys of its summary."""
    project, metrics = inputs.project, [scan.metrics for scan in scans]
    stands, delineation = _stands(inputs, scans, stages)
    models, training = _models(inputs, scans, stands)
    stands, left_out = _within_models(inputs, stands, models)
    groups = stand_tables.groups_of(stands.map.table, project.stands.group_by)

    layout = passes.lay_out(stages, inputs, metrics, stands, models, inputs.events)
    covered = layout.covered_m2
    stands.require_cover(covered)
    stands = passes.with_sites(stages, inputs, layout, stands, models)
    found = passes.estimate(stages, inputs, layout, stands, models, groups.members)
    stands, found, periods = with_period_areas(
        stages, inputs, metrics, stands, models, groups, covered, found
    )
    stands = stands.excluding(covered == 0, OUTSIDE)

    table = stand_tables.stand_table(stands, inputs.species.names, covered, found)
    unions = stand_tables.union_summaries(stands, groups, covered, found)
    warn_of_extrapolation(unions["total"]["extrapolated_share"])
    used = stands.attributes.species[stands.usable]
    of_plots = inputs.field_work.species_used if inputs.field_work else []
    findings = {
        "periods": periods,
        "id_column": stand_tables.id_column(stands, table),
        "age_year": stands.attributes.age_year,
        **unions,
        **found.facts,
        **delineation,
        **_cross_checks(unions["total"], models, training, stands, covered),
        "inventory": inventory_summary(models),
        "left_out": left_out,
        "disturbance_map": layout.disturbance_map,
        "species": inputs.species.describe(np.unique([*used, *of_plots])),
    }
    tables = {
        "stands": table,
        "stand_years": stand_tables.yearly_stocks(stands, found),
        "maps": StoredCells(found.maps),
        "metrics": dict(zip(project.years, map(StoredCells, metrics), strict=True)),
        "models": models.to_dict(),
        "soil_state": stand_tables.soil_state(stands, found),
        "climate": stand_tables.soil_climate(stands),
    }
    return tables, findings


def _beside_scans(inputs: Inputs) -> list[notes.Note]:
    """Work that the scans need not wait for. Its notes are held back, to keep their order."""
    with notes.collecting(pass_on=False) as noted:
        check_overlap(inputs.stands)
    load_report()
    return noted


def _scans(inputs: Inputs, folder: Path, execution: Execution) -> list[SurveyScan]:
    project, work, scans = inputs.project, inputs.field_work, []
    for survey in inputs.surveys.each:
        surfaces = tuple(name for name in ("chm", "dtm") if project.outputs.wants(name))
        pixel_m = surface_resolution(survey.facts.pulse_density, survey.facts.area_m2)
        extras = Extras(surfaces=surfaces, resolution_m=pixel_m)
        scan = scan_survey(
            survey.headers,
            inputs.grid,
            survey.settings,
            execution,
            cache=folder / CACHE,
            year=survey.year,
            aoi=inputs.surveys.aoi,
            plots=work.shapes if work else None,
            unreadable=survey.tiles.unreadable,
            wider=survey.tiles.wider,
            label=f"Scanning {survey.year}",
            extras=extras if survey.year == project.years[-1] else None,
        )
        scans.append(scan)
    return scans


def _stands(
    inputs: Inputs, scans: Sequence[SurveyScan], stages: Stages
) -> tuple[Stands, dict[str, Any]]:
    """The project's stands or delineated ones, each with a species; and facts for the summary."""
    project, stands, facts = inputs.project, inputs.stands, {}
    if stands is None:
        metrics, problems = [scan.metrics for scan in scans], Problems()
        made = delineate_surveys(
            metrics,
            project.years,
            project.delineation,
            stages.execution,
            footprint=inputs.surveys.footprint,
            aoi=inputs.surveys.area_of_interest,
        )
        stand_map = read_stand_map(project.stands, project.crs, made.frame)
        stands = placed_stands(stand_map, project, inputs.species, inputs.surveys, problems)
        problems.raise_any()
        assert stands
        facts["delineation"] = made.facts
    work = inputs.field_work
    x, y = shapely.get_coordinates(shapely.centroid(work.shapes.geometries if work else [])).T
    of_plots = work.plot_species if work else np.empty(0, np.int64)
    own = replace(stands.attributes, from_scans=stands.attributes.from_scans & stands.usable)
    own = with_plot_species(own, inputs.species, stands.polygons, x, y, of_plots)
    return replace(stands, attributes=own), facts


def _models(
    inputs: Inputs, scans: Sequence[SurveyScan], stands: Stands
) -> tuple[ModelSet, pd.DataFrame | None]:
    """The models, and the table that they were fitted to unless they are saved ones."""
    if inputs.field_work is None:
        assert inputs.models
        return inputs.models, None
    polygons, settings = stands.polygons[stands.usable], inputs.surveys.each[0].settings
    broadleaf = stands.broadleaf(inputs.species)[stands.usable]
    return project_models(inputs.project, inputs.field_work, scans, polygons, settings, broadleaf)


def _within_models(inputs: Inputs, stands: Stands, models: ModelSet) -> tuple[Stands, list[str]]:
    """The stands with their strata and only the climates of use; and what must be left out."""
    stratum, table = stands.stratum.copy(), stands.map.table
    if column := inputs.project.stands.stratum:
        names, place = table.ids(column)[stands.usable], f"{table.name}, column {column!r}"
        stratum[stands.usable] = models.stratum_index(names, place)
    stands = replace(stands, stratum=stratum).excluding(stratum < 0, "no models for its stratum")
    left_out = list(models.left_out)
    if not models.has_carbon:
        return replace(stands, climates={}), left_out
    if len(models.years) > 1:
        no_parameters = inputs.species.lacks_dead_pools(stands.attributes.species[stands.usable])
        if why := no_parameters or (not stands.climates and NO_CLIMATE):
            notes.act(why if no_parameters else f'{why} Add [climate] with file = "climate.csv".')
            return replace(stands, climates={}), [*left_out, why]
    return stands, left_out


def _cross_checks(
    total: dict[str, Any],
    models: ModelSet,
    training: pd.DataFrame | None,
    stands: Stands,
    covered_m2: Floats,
) -> dict[str, Any]:
    """The whole area's result held against the plots, and against national inventories."""
    first, checks = models.years[0], dict[str, Any](model_assisted=None)
    if training is not None and total.get(f"biomass_{first}"):
        counts, stock = stands.usable, total[f"c_living_{first}"]
        by_stratum: Any = np.bincount(
            stands.stratum[counts], covered_m2[counts], len(models.strata)
        )
        mapped, fraction = total.get("dc_living", stock), stock / total[f"biomass_{first}"]
        checks["model_assisted"] = model_assisted(models, training, mapped, fraction, by_stratum)
    if "dc_dead" in total:
        mineral = 1 - total.get("peat_share", 0)
        checks["soil"] = check_dead_change(
            total["dc_dead"], mineral, total["c_removed"], total["covered_ha"]
        )
    return checks
