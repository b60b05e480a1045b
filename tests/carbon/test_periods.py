"""Several periods and the recommended method, in the NumPy chain and in the kernel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support import made_up_forest
from support.plain_chain import Cell, PlainChain, parts

from geocarbon.carbon.cells import CarbonCells
from geocarbon.carbon.draws import Sampler
from geocarbon.carbon.forest import CarbonModel, best_estimate, class_sums, make_chain
from geocarbon.carbon.harvest import FELLED, THINNED, HarvestRules, shares
from geocarbon.carbon.kernel_calls import (
    class_job,
    draw_job,
    evaluate_variants,
    run_task,
    variant_job,
)
from geocarbon.carbon.old_soil import class_keys
from geocarbon.carbon.results import yearly_columns
from geocarbon.carbon.soil_settings import SoilModel, SoilSection, soil_model
from geocarbon.inventory.residuals import RESIDUAL_ORDER
from geocarbon.soil import Yasso15
from geocarbon.species.catalogue import species_set
from geocarbon.species.table import SpeciesTable

NORDIC = species_set("nordic")
YEARS = (2001, 2010, 2016)
CLIMATE = made_up_forest.climate()
DETECTING = HarvestRules(detect=True, deaths_from_stems=False)
RECOMMENDED = soil_model(SoilSection().under("recommended"), SpeciesTable(NORDIC))
# What is left of the biomass at each later survey: uncut, thinned, felled early, thinned twice,
# and thinned and then felled.
FATES = np.array([[1, 1.2, 1.35], [1, 0.7, 0.85], [1, 0.02, 0.1], [1, 0.8, 0.6], [1, 0.7, 0.01]])


def forest(years=YEARS, soil=RECOMMENDED, rules=DETECTING, species=NORDIC, count=15):
    rng = np.random.default_rng(3)
    left = FATES[np.arange(count) % len(FATES), : len(years)].T
    hdom = rng.uniform(10, 22, count) + 0.2 * (np.array(years)[:, None] - years[0])
    hdom = np.where(left < 0.2, 1.5 + 20 * left, hdom)
    biomass = left * rng.uniform(80, 250, count)
    cells = CarbonCells(
        predictions=[
            {"d": top, "h": 0.85 * top + 0.2, "hdom": top, "biomass": mass}
            for top, mass in zip(hdom, biomass, strict=True)
        ],
        species=np.arange(count) % len(species),
        area_m2=rng.uniform(50, 230, count),
        site_index=rng.choice([11.0, 17.0], count),
        age=rng.integers(-5, 90, count),
        event_year=rng.choice([0, 2003, 2010, 2011, 2016], (len(years) - 1, count)),
        natural=np.tile(np.arange(count) % 4 == 0, (len(years) - 1, 1)),
    )
    return CarbonModel(years, made_up_forest.models(), species, soil, rules, [CLIMATE]), cells


def run(model, cells):
    chain = make_chain(model, class_sums(model, cells), cells.age.max())
    found = best_estimate(model, chain, cells)
    return model.recipe.named(found.amounts), found, chain


def test_dead_matter_carries_on_as_in_a_chain_run_year_by_year():
    model, cells = forest(soil=SoilModel(woody=True), rules=HarvestRules())
    results, found, _ = run(model, cells)
    assert [list(found.marks[f"harvest_{years}"][3:5]) for years in ("2001_2010", "2010_2016")] == [
        [THINNED, THINNED],
        [THINNED, FELLED],
    ]
    plains = [PlainChain(period, woody=True) for period in model.periods]
    for k in range(len(cells)):
        litter, deadwood, age, before = {}, {}, int(cells.age[k]), np.zeros(2)
        for number, (period, plain) in enumerate(zip(model.periods, plains, strict=True)):
            stands = [{n: v[k] for n, v in one.items()} for one in cells.predictions[number:][:2]]
            cell = Cell(NORDIC[cells.species[k]], cells.site_index[k], age, *stands, 0.85)
            cell.event_year, cell.natural = cells.event_year[number, k], cells.natural[number, k]
            cell.climate = CLIMATE
            litter, deadwood, cut, _ = plain.period(cell, litter, deadwood)
            now = np.array([parts(litter)[0], parts(deadwood)[0]])
            ours = [results[name + period.suffix][k] for name in ("dc_litter", "dc_deadwood")]
            np.testing.assert_allclose(ours, (now - before) / period.length, atol=1e-6)
            removed = 0.95 * 0.5 * cut[0] * (not cell.natural) / period.length
            assert results["c_removed" + period.suffix][k] == pytest.approx(removed, abs=1e-6)
            felled = stands[1]["biomass"] < 0.4 * stands[0]["biomass"]
            age, before = (min(age, -plain.step(cell)) if felled else age) + period.length, now


def test_the_periods_add_up_to_the_span_and_the_first_knows_nothing_of_the_second():
    results = run(*forest())[0]
    alone, found, _ = run(*forest(YEARS[:2]))
    for name in (name for name in alone if name.startswith(("dc_", "c_removed"))):
        first, second = results[f"{name}_2001_2010"], results[f"{name}_2010_2016"]
        np.testing.assert_allclose((9 * first + 6 * second) / 15, results[name], atol=1e-10)
        np.testing.assert_allclose(first, alone[name], atol=1e-10, err_msg=name)
    assert set(shares(found.marks)) == {"disturbed_share", "thinned_share", "felled_share"}


@pytest.mark.parametrize("soil", [SoilModel(), RECOMMENDED], ids=["paper", "recommended"])
def test_the_ipccs_pools_add_up_and_follow_their_stocks(soil):
    results, found, _ = run(*forest(soil=soil))
    stocks, pools = yearly_columns(found.pools), ("litter_all", "deadwood_all", "soil_all")
    np.testing.assert_allclose(sum(results[f"dc_{pool}"] for pool in pools), results["dc_dead"])
    for pool in (*pools, "total"):
        gain = stocks[f"c_{pool}"][:, 15] - stocks[f"c_{pool}"][:, 9]
        np.testing.assert_allclose(gain / 6, results[f"dc_{pool}_2010_2016"], atol=1e-10)
        assert stocks[f"c_{pool}"].min() > 0
    state = found.soil_state
    np.testing.assert_allclose(state[:, 4], stocks["c_soil_all"][:, -1])
    np.testing.assert_allclose(state.sum(axis=1), sum(stocks[f"c_{p}"][:, -1] for p in pools))


def test_trees_that_shed_nothing_and_are_not_cut_leave_deadwood_but_no_litter():
    model, cells = forest(soil=SoilModel(), species=[replace(NORDIC[0], turnover=np.zeros(8))])
    stocks = yearly_columns(run(model, cells.take(slice(0, None, len(FATES))))[1].pools)
    np.testing.assert_allclose(stocks["c_litter_all"], 0, atol=1e-10)
    assert stocks["c_deadwood_all"].min() > 1


def test_ground_vegetation_is_a_soil_of_its_own_that_starts_in_balance():
    bare = run(*forest(soil=replace(RECOMMENDED, ground_vegetation=0)))[1]
    _, found, chain = run(*forest())
    litter, past = [*chain.litter.ground[0], 0], CLIMATE.years < 2001
    assert sum(litter) == pytest.approx(0.5)
    names = ("temperature", "precipitation", "amplitude")
    state = Yasso15().steady_state(litter, **{n: getattr(CLIMATE, n)[past].mean() for n in names})
    for row in CLIMATE.require(range(2002, 2017)):
        state = Yasso15().run(state, litter, **{n: getattr(CLIMATE, n)[row] for n in names})
    np.testing.assert_allclose(found.soil_state - bare.soil_state, [np.ravel(state)] * 15)


def test_a_cells_own_flights_set_its_yearly_rates():
    model, cells = forest()
    flown = np.array(YEARS)[:, None] + np.outer([0, 1, 0], np.ones(len(cells)))
    nominal, own = run(model, cells)[0], run(model, replace(cells, flight_year=flown))[0]
    for name in ("dc_living", "dc_bgb", "c_removed"):
        np.testing.assert_allclose(own[f"{name}_2001_2010"] * 10, nominal[f"{name}_2001_2010"] * 9)
        np.testing.assert_allclose(own[f"{name}_2010_2016"] * 5, nominal[f"{name}_2010_2016"] * 6)
    np.testing.assert_array_equal(own["c_living_2010"], nominal["c_living_2010"])


def as_variants(*variants):
    return np.array([[[one[n] for n in RESIDUAL_ORDER] for one in each] for each in variants])


@pytest.mark.parametrize(
    ("soil", "rules", "climates"),
    [
        (RECOMMENDED, DETECTING, [CLIMATE]),
        (replace(RECOMMENDED, woody=True, spin_up="paper"), HarvestRules(5.0, True), [CLIMATE]),
        (RECOMMENDED, DETECTING, []),
    ],
)
def test_the_kernel_equals_the_numpy_chain(soil, rules, climates):
    model, cells = forest(soil=soil, rules=rules)
    model = replace(model, climates=climates)
    flown = np.array(YEARS)[:, None] + np.arange(len(cells)) % [[2], [3], [1]]
    cells = replace(cells, flight_year=flown)
    chain = run(model, cells)[2]
    taller = [one | {"hdom": one["hdom"] + 2, "d": one["d"] * 1.1} for one in cells.predictions]
    variants = [cells.predictions] * 64 + [taller, cells.predictions]  # two blocks of lanes
    amounts = evaluate_variants(variant_job(model, chain), cells, as_variants(*variants))
    for position in (0, 64, 65):
        moved = replace(cells, predictions=variants[position])
        expected = best_estimate(model, chain, moved).amounts
        np.testing.assert_allclose(amounts[position], expected, rtol=1e-4, atol=3e-4)
    assert ("dc_total" in model.recipe.names) == bool(climates)


def predicted(problem):
    return CarbonCells(
        predictions=[problem.models.predict(one, t) for t, one in enumerate(problem.metrics)],
        species=problem.species_index,
        area_m2=np.ones(len(problem.age)),
        metrics=problem.metrics,
        site_index=problem.site_index,
        age=problem.age,
    )


def test_a_draw_of_the_best_estimates_gives_the_best_estimate_with_its_own_baselines():
    problem = made_up_forest.problem(60, 9, felled=0.3)
    model = CarbonModel(problem.years, problem.models, NORDIC, RECOMMENDED, DETECTING, [CLIMATE])
    cells, draws = (
        predicted(problem),
        Sampler(problem.models, NORDIC, Yasso15(), None, 1).draw(1, []),
    )
    _, found, chain = run(model, cells)
    member = class_keys(NORDIC, cells.species, cells.site_index)[:, None] == chain.classes.keys
    means = run_task(class_job(model, draws), cells, sparse.csr_array(member / member.sum(0))).whole
    sums = run_task(draw_job(model, chain, draws, means), cells, sparse.csr_array(np.eye(60))).whole
    np.testing.assert_allclose(sums[..., 0].T, found.amounts, rtol=1e-4, atol=3e-4)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("largest_share", [1, 1e-10])
def test_a_unit_s_draws_are_the_weighted_sum_of_its_cells_draws(precision, largest_share):
    problem = made_up_forest.problem(40, 5, felled=0.3)
    model = CarbonModel(problem.years, problem.models, NORDIC, SoilModel(), DETECTING)
    sampler = Sampler(problem.models, NORDIC, Yasso15(), None, 1, False)
    job, cells = draw_job(model, None, sampler.draw(70, sampler.included), None), predicted(problem)
    of_cells = run_task(job, cells, sparse.csr_array(np.eye(40))).deviations
    # A stand's border cells weigh next to nothing, and a county's cells all weigh little.
    shares = largest_share * np.geomspace(1, 1e-15, 40)
    sums = run_task(job, cells, sparse.csr_array(shares[:, None]), precision=precision).deviations
    expected = np.tensordot(shares, of_cells, 1)
    np.testing.assert_allclose(sums[0], expected, atol=1e-6 * np.abs(expected).max())


def test_the_tree_equations_error_is_one_share_of_every_stock_and_change():
    problem = made_up_forest.problem(20, 2, species=NORDIC[:1])
    model = CarbonModel(problem.years, problem.models, NORDIC[:1], SoilModel(), DETECTING)
    cells = predicted(problem)
    sampler = Sampler(problem.models, NORDIC[:1], Yasso15(), None, 1, False, tree_equations=True)
    job = draw_job(model, None, sampler.draw(200, ["allometry"]), None)
    sums = run_task(job, cells, sparse.csr_array(np.ones((20, 1)))).whole
    best = model.recipe.named(best_estimate(model, None, cells).amounts.sum(axis=1))
    error = NORDIC[0].equation_error
    for name, values in model.recipe.named(sums[0]).items():
        assert values.std(ddof=1) / abs(best[name]) == pytest.approx(error.relative_sd, rel=0.02)
    assert error.source in sampler.equation_errors[0]


@pytest.mark.parametrize("seed", range(6))
def test_no_accepted_value_stops_the_chain_or_the_kernel(seed):
    """The ends of every range that the readers accept, and anything between, in any mixture."""
    rng, count = np.random.default_rng(seed), 400
    species = species_set(("nordic", "europe")[seed % 2])

    def anything(low, high):
        between = low + (high - low) * rng.random(count) ** 3
        return np.choose(rng.integers(0, 5, count), [low, high, between, between, between])

    years = tuple(1985 + np.cumsum(rng.choice([1, 2, 14], 2 + seed % 3)))
    ranges = {"d": (1, 400), "h": (1.3, 100), "hdom": (1.3, 100), "biomass": (0, 5000)}
    cells = CarbonCells(
        predictions=[{name: anything(*ends) for name, ends in ranges.items()} for _ in years],
        species=rng.integers(0, len(species), count),
        area_m2=anything(0, 1e4),
        site_index=anything(0, 70),
        age=anything(0, 1000) * rng.choice([1, 1, -1], count),
        event_year=rng.integers(1984, 2030, (len(years) - 1, count)),
        natural=rng.random((len(years) - 1, count)) < 0.3,
    )
    soil = RECOMMENDED if seed < 4 else SoilModel(rotation=(10, 300)[seed % 2])
    rules = DETECTING if seed < 3 else HarvestRules(trust_map=True)
    model = CarbonModel(years, made_up_forest.models(), species, soil, rules, [CLIMATE])
    results, found, chain = run(model, cells)
    assert np.isfinite(found.amounts).all() and np.isfinite(found.pools).all()
    assert found.pools.min() > -1e-9 and results["c_removed"].min() >= 0
    drawn = evaluate_variants(variant_job(model, chain), cells, as_variants(cells.predictions))
    assert np.isfinite(drawn).all()
    if rules.detect:  # no more is taken out than stood there or can have grown
        stood = cells.predictions[0]["biomass"] + 25 * model.periods[0].length
        removed = results["c_removed" + model.periods[0].suffix * (len(years) > 2)]
        assert (removed * model.periods[0].length <= 0.55 * stood).all()
