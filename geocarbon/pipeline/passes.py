"""From metrics to the results of stands: the passes over the blocks, and what joins them.

This is the caller's side. It holds the stands and small tables, and never the cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geocarbon.carbon import detection
from geocarbon.carbon.by_block import BaselinePass, CarbonTotals, Estimator, sample_chances
from geocarbon.carbon.forest import CarbonModel
from geocarbon.carbon.harvest import HarvestRules
from geocarbon.carbon.soil_settings import soil_model
from geocarbon.carbon.uncertainty import UncertaintySection
from geocarbon.carbon.units import Units
from geocarbon.disturbance.events import EventPlan, finish_events
from geocarbon.grid import Array, Floats, Grid, Ints
from geocarbon.inventory import ModelSet
from geocarbon.inventory.stand_values import finish_inventory
from geocarbon.lidar.survey_metrics import SurveyMetrics
from geocarbon.outputs.stored_cells import BlockFiles, open_block
from geocarbon.parallel.tuning import give_back_memory
from geocarbon.pipeline import blocks
from geocarbon.pipeline.blocks import CarbonBlock, NearStands, Scans, StandSites
from geocarbon.pipeline.inputs import Inputs
from geocarbon.pipeline.stages import Entry, Stages, summed
from geocarbon.pipeline.stands import Stands
from geocarbon.stands.site import with_site_from_scans
from geocarbon.stands.weights import area_scale

# Cells a side: 2 km at the usual cell size. The stands on a block's edge hold a sum in every draw
# until the next block is in, so with many draws a block is smaller.
BLOCK_SIDE = 128
_DRAWS_IN_A_WHOLE_BLOCK = 10_000


@dataclass(frozen=True)
class Block:
    """A block that holds cells of `stands`, which are rows of the stand map."""

    located: Entry
    stands: Ints


@dataclass(frozen=True)
class Layout:
    """Where the stands lie in the scans. `flagged` are the blocks that have no usable cell."""

    grid: Grid
    blocks: list[Block]
    flagged: list[Block]
    covered_m2: Floats
    disturbance_map: dict[str, Any] | None

    @property
    def tasks(self) -> list[tuple[Grid, Entry]]:
        return [(self.grid, block.located) for block in self.blocks]


@dataclass(frozen=True)
class Estimates:
    """`units` has a row for each stand and then for each union; `years` has their yearly stocks."""

    units: pd.DataFrame
    years: pd.DataFrame
    soil_state: Floats | None
    facts: dict[str, Any]
    maps: BlockFiles


def block_side(draws: int) -> int:
    """The cells along a block's side."""
    return min(BLOCK_SIDE, 32) if draws > _DRAWS_IN_A_WHOLE_BLOCK else BLOCK_SIDE


def lay_out(
    stages: Stages,
    inputs: Inputs,
    metrics: Sequence[SurveyMetrics],
    stands: Stands,
    models: ModelSet,
    events: EventPlan | None,
) -> Layout:
    """Find each stand's cells and their weights, and the mapped events in them."""
    power, near = inputs.project.stands.edge_power, _stands_by_block(inputs, metrics, stands)
    sums = _coverage(stages, near, stands, power)
    scale, precedence = area_scale(*sums), stands.precedence()

    def near_stands(own: Ints) -> NearStands:
        order = precedence[own].argsort().argsort()  # so that stands elsewhere change no key
        return NearStands(stands.polygons[own], scale[own], order, stands.stratum[own])

    tasks = [(scans, near_stands(own)) for scans, own in near]
    located: list[Block] = []
    counts: list[Ints] = []
    shared = (power, events, blocks.bands_read(models))
    entries = stages.run("Placing cells in stands", blocks.locate, tasks, shared)
    for entry, (_, own) in zip(entries, near, strict=True):
        found = entry.read("rows", "events")
        located.append(Block(entry, own[found.pop("rows")]))
        counts += found.values()
    return Layout(
        inputs.grid,
        [block for block in located if len(block.stands)],
        [block for block in located if not len(block.stands)],
        sums[0],
        finish_events(events, np.sum(counts, axis=0)) or None if events and counts else None,
    )


def covered_area(
    stages: Stages, inputs: Inputs, metrics: Sequence[SurveyMetrics], stands: Stands
) -> Floats:
    """Each stand's m2 that all of these surveys scanned well."""
    near = _stands_by_block(inputs, metrics, stands)
    return np.asarray(_coverage(stages, near, stands, inputs.project.stands.edge_power)[0])


def _coverage(
    stages: Stages, near: list[tuple[Scans, Ints]], stands: Stands, edge_power: float
) -> Floats:
    tasks = [(scans, stands.polygons[own]) for scans, own in near]
    sums = np.zeros((2, len(stands.reason)))
    entries = stages.run("Measuring coverage", blocks.coverage, tasks, edge_power)
    for entry, (_, own) in zip(entries, near, strict=True):
        sums[:, own] += list(entry.read().values())
    return sums


def _stands_by_block(
    inputs: Inputs, metrics: Sequence[SurveyMetrics], stands: Stands
) -> list[tuple[Scans, Ints]]:
    """The blocks that stands reach into, each with the rows of those in it or in its halo."""
    side = block_side(inputs.project.uncertainty.draws)
    rows, near = np.flatnonzero(stands.usable), []
    tree = shapely.STRtree(stands.polygons[rows])
    boxes = {box for survey in metrics for box in survey.boxes(side)}
    # Row by row, so that a stand is soon complete.
    for box in sorted(boxes, key=lambda box: (box.south, box.west)):
        with_halo = box.grown(detection.HALO)
        if len(found := tree.query(shapely.box(*inputs.grid.bounds(with_halo)))):
            scans = Scans(box, tuple(survey.within(with_halo) for survey in metrics))
            near.append((scans, rows[np.sort(found)]))
    return near


def with_sites(
    stages: Stages, inputs: Inputs, layout: Layout, stands: Stands, models: ModelSet
) -> Stands:
    """The stands with a site index and an age from the scans, where the map has none."""
    entries = stages.run("Measuring stand heights", blocks.heights, layout.tasks, models)
    sums = _by_stand(entries, "heights", layout)
    attributes = with_site_from_scans(
        stands.attributes, sums, stands.polygons, inputs.species, models.years
    )
    return replace(stands, attributes=attributes)


def estimate(
    stages: Stages,
    inputs: Inputs,
    layout: Layout,
    stands: Stands,
    models: ModelSet,
    unions: sparse.csr_array,
) -> Estimates:
    """Carbon and inventory for the stands and the `unions` of them, with errors, and the maps."""
    uncertainty, peat = inputs.project.uncertainty, stands.peat if len(models.years) > 1 else None
    units = Units(layout.covered_m2, unions, [block.stands for block in layout.blocks])
    of_peat: Sequence[Entry | None] = [None] * len(layout.blocks)
    if peat:
        tasks: list[Any] = [(layout.grid, block.located, block.stands) for block in layout.blocks]
        of_peat = entries = list(stages.run("Mapping peat", blocks.peat_cover, tasks, peat))
        peat_shares = units.means(_by_stand(entries, "stands", layout))
        units.mineral = np.clip(1 - np.nan_to_num(peat_shares[: units.stands]).sum(1), 0, 1).round(
            9
        )
    carbon_blocks, estimator, facts = _prepared(stages, inputs, layout, stands, models)

    tasks = [(block, units.of_block(n), of_peat[n]) for n, block in enumerate(carbon_blocks)]
    label = "Carbon and its errors" if estimator else "Inventory"
    shared = (models, estimator, peat)
    # The fullest blocks go first, so that the workers end together.
    order = np.argsort([-len(block.stands) for block in layout.blocks], kind="stable")
    done = stages.run(label, blocks.results, [tasks[n] for n in order], shared, with_companion=True)
    entries = [entry for _, entry in sorted(zip(order.tolist(), done, strict=True))]
    inventory = _inventory(entries, models, units, layout, uncertainty)
    give_back_memory()
    table, years, soil_state = _totals(entries, estimator, units, layout, facts)
    give_back_memory()
    if peat:  # The copy joins the columns, without which pandas warns at each new one.
        table, facts["peat"] = peat.added_to(table.copy(), peat_shares), peat.facts()
    table = pd.concat([table, inventory], axis=1)
    return Estimates(table, years, soil_state, facts, _maps(stages, layout, entries))


def _prepared(
    stages: Stages, inputs: Inputs, layout: Layout, stands: Stands, models: ModelSet
) -> tuple[list[CarbonBlock], Estimator | None, dict[str, Any]]:
    """All that the chain must know beforehand: the harvests, and the old soil's baselines."""
    project, own, counts = inputs.project, stands.attributes, layout.covered_m2 > 0
    used = np.unique(own.species[counts])
    index, age = np.searchsorted(used, own.species), own.age - (own.age_year - models.years[0])
    model = CarbonModel(
        models.years,
        models,
        tuple(inputs.species.species[position] for position in used),
        soil_model(project.soil, inputs.species),
        HarvestRules.of(project.disturbance),
        tuple(stands.climates.values()),
    )
    sampled, cells = np.ones(len(counts)), layout.covered_m2[counts] / layout.grid.cell**2
    wanted = project.uncertainty.sample_cells
    sampled[counts] = sample_chances(model, index[counts], own.site_index[counts], cells, wanted)
    broadleaf = stands.broadleaf(inputs.species)
    sites = StandSites(index, own.site_index, age, stands.zone, broadleaf, sampled)
    harvests = _harvests(stages, layout, models, model.rules)
    tasks = [
        CarbonBlock(layout.grid, one.located, sites.take(one.stands), found)
        for one, found in zip(layout.blocks, harvests, strict=True)
    ]
    if not models.has_carbon:
        return tasks, None, {"draws": project.uncertainty.draws}

    first_pass, totals, oldest = BaselinePass.of(model, project.uncertainty), {}, 0
    if model.has_soil:
        entries = stages.run("Soil baselines", blocks.baselines, tasks, first_pass)
        totals = summed(entry.read() for entry in entries)
        oldest = int(np.rint(age[counts].max()))
    estimator, facts = first_pass.estimator(totals, oldest, project.uncertainty.within_stand)
    mapped = [name for name in estimator.mapped if project.outputs.wants(f"{name}_se")]
    # On peat, the error of a total is put together from that of living carbon.
    return tasks, estimator if stands.peat else replace(estimator, mapped=tuple(mapped)), facts


def _harvests(
    stages: Stages, layout: Layout, models: ModelSet, rules: HarvestRules
) -> Sequence[Entry | None]:
    """Each block's harvests; none where every cell is to be judged by itself."""
    if not (models.has_carbon and rules.detect and len(models.years) > 1):
        return [None] * len(layout.blocks)
    sums = stages.run("Measuring the scans' noise", blocks.noise, layout.tasks, models)
    noise = detection.finish_noise(summed(entry.read() for entry in sums)["noise"])
    return list(
        stages.run("Finding harvests", blocks.harvests, layout.tasks, (models, rules, noise))
    )


def _inventory(
    entries: list[Entry], models: ModelSet, units: Units, layout: Layout, asked: UncertaintySection
) -> pd.DataFrame:
    sums = _by_stand(entries, "inventory", layout)
    table = finish_inventory(models, sums, units.unions, asked.draws > 0, asked.within_stand)
    if units.precision is np.float64:
        return table
    return table.astype(dict.fromkeys(table.select_dtypes(float), units.precision))


def _totals(
    entries: list[Entry],
    estimator: Estimator | None,
    units: Units,
    layout: Layout,
    facts: dict[str, Any],
) -> tuple[pd.DataFrame, pd.DataFrame, Floats | None]:
    """The units' carbon, their yearly stocks and the stands' soil. Adds to `facts`."""
    if estimator is None:
        share = units.means(_by_stand(entries, "extrapolated_share", layout))
        no_years = pd.DataFrame({"unit": [], "year": []}, dtype=int)
        return pd.DataFrame({"extrapolated_share": share}), no_years, None
    totals = CarbonTotals(estimator, units)
    for number, entry in enumerate(entries):
        totals.add(number, entry.read())
    found = totals.finish()
    facts |= found.facts
    return found.units, found.years, found.soil_state


def _maps(stages: Stages, layout: Layout, entries: list[Entry]) -> BlockFiles:
    files = [open_block(entry.companion) for entry in entries]
    if tasks := [(layout.grid, block.located) for block in layout.flagged]:
        label, names = "Mapping flags", files[0].names
        blank = stages.run(label, blocks.flags_alone, tasks, names, with_companion=True)
        files += [open_block(entry.companion) for entry in blank]
    return BlockFiles(layout.grid, files)


def _by_stand(entries: Any, name: str, layout: Layout) -> Array:
    """An array with a row for each of a block's stands, added up over the blocks."""
    sums = None
    for entry, block in zip(entries, layout.blocks, strict=True):
        part = entry.read(name)[name]
        if sums is None:
            sums = np.zeros((len(layout.covered_m2), *part.shape[1:]))
        sums[block.stands] += part
    assert sums is not None
    return sums
