"""The compiled bootstrap against the plain chain, and against errors known in closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import made_up_forest
from support.in_memory import (
    HarvestRules,
    SoilSection,
    UncertaintySection,
    estimate,
)
from support.plain_chain import PlainChain, cells_of

from geocarbon.carbon import by_block
from geocarbon.carbon.draws import SOURCES, Sampler
from geocarbon.carbon.uncertainty import check_settings
from geocarbon.carbon.units import OpenSums
from geocarbon.errors import InputError
from geocarbon.inventory import StratumModels
from geocarbon.soil import Yasso15
from geocarbon.species.catalogue import species_set
from geocarbon.species.table import SpeciesTable

NORDIC = species_set("nordic")
EUROPE = {one.name: one for one in species_set("europe")}


def run(problem, draws=100, *, soil=None, rules=None, block_cells=4096, **uncertainty):
    settings = soil or SoilSection(), UncertaintySection(draws=draws, **uncertainty)
    return estimate(problem, *settings, rules or HarvestRules(), block_cells=block_cells)


def with_covariance(species):
    """A made-up covariance: each equation's level is uncertain by a tenth."""
    spread = np.zeros_like(species.allometry.parameters)
    spread[:, 0], spread[:, 4] = 0.1, 0.01
    return replace(
        species, allometry=replace(species.allometry, covariance=np.diag(spread.ravel() ** 2))
    )


def with_models(problem, change):
    parts = tuple(StratumModels(*map(change, part)) for part in problem.models.models)
    return replace(problem, models=replace(problem.models, models=parts))


def plain_draw(problem, plain, draws, number):
    """The plain chain's results for one draw's parameters."""
    parts = tuple(
        StratumModels(
            *(
                replace(model, coefficients=row[: len(model.coefficients)], s2=0.0)
                for model, row in zip(part, rows, strict=True)
            )
        )
        for part, rows in zip(problem.models.models, draws.coefficients[number], strict=True)
    )
    cells = cells_of(problem, replace(problem.models, models=parts))
    for cell, index in zip(cells, problem.species_index, strict=True):
        cell.allometry = draws.allometry[number, index, : len(cell.species.allometry.k)]
    return replace(plain, model=Yasso15(draws.yasso[number])).run(cells)


@pytest.mark.parametrize(
    ("species", "woody", "rules"),
    [
        (NORDIC, False, HarvestRules()),
        (NORDIC[1:], True, HarvestRules(min_loss=10.0, trust_map=True)),
        (
            [EUROPE[name] for name in ("beech", "fir", "Aleppo pine", "larch")],
            False,
            HarvestRules(),
        ),
    ],
)
def test_the_fast_path_equals_the_plain_chain(species, woody, rules):
    species = tuple(map(with_covariance, species))
    problem = made_up_forest.problem(24, 8, species=species, zones=2, strata=2, felled=0.3)
    # Wide errors make the draws disagree about disturbance and about replaced ages.
    problem = with_models(problem, lambda model: replace(model, covariance=30 * model.covariance))
    cell = np.arange(24)
    problem = replace(
        problem, natural=cell % 3 == 0, age=np.where(cell % 5, problem.age, cell // 5)
    )
    found = run(problem, 4, soil=SoilSection(woody=woody), rules=rules)

    plain = PlainChain(
        problem.years, woody=woody, min_loss=rules.min_loss, trust_map=rules.trust_map
    )
    plain.run(cells_of(problem))  # sets the rotations, which draws do not change
    draws = Sampler(problem.models, species, Yasso15(), None, seed=1).draw(4, SOURCES)
    results = [plain_draw(problem, plain, draws, number) for number in range(4)]
    felled_in = np.sum([one["c_removed"] > 0 for one in results], axis=0)
    assert {0, 4} < set(felled_in)
    units = sparse.vstack([problem.weights, problem.unions @ problem.weights]).toarray()
    for name in results[0].keys() - {"input", "respiration"}:
        values = np.array([one[name] for one in results])
        means = values @ units.T / units.sum(axis=1)
        for ours, expected in ((found.cells, values), (found.units, means)):
            spread = expected.std(axis=0, ddof=1)
            # The kernel has single precision.
            np.testing.assert_allclose(
                ours[f"{name}_se"], spread, rtol=1e-4, atol=1e-5, err_msg=name
            )


def test_one_survey_has_the_error_of_a_lognormal_prediction():
    two = made_up_forest.problem(30, 30)
    weights = sparse.csr_array(sparse.eye_array(30))
    models = two.models.for_years([2001])
    problem = type(two)(
        years=(2001,), metrics=two.metrics[:1], models=models, species=two.species,
        species_index=two.species_index, weights=weights, unions=two.unions,
    )  # fmt: skip
    found, model = run(problem, 1000), models.models[0].biomass
    design = model.design(two.metrics[0])[0]
    variance = np.einsum("ni,ij,nj->n", design, model.covariance, design)
    expected = found.cells["biomass_2001"] * np.sqrt(np.exp(variance) * np.expm1(variance))
    np.testing.assert_allclose(found.cells["biomass_2001_se"], expected, rtol=0.01)
    np.testing.assert_allclose(found.units.c_living_2001_se[:30], expected / 2, rtol=0.01)
    assert not found.units.filter(like="dc_").size and list(found.years) == [
        "unit",
        "year",
        "c_agb",
        "c_bgb",
    ]
    assert found.facts["error_shares"]["c_living_2001"]["biomass"] == 100


def test_the_same_seed_gives_the_same_errors_however_the_work_is_split(monkeypatch):
    problem = made_up_forest.problem(300, 25, zones=2)
    whole, in_blocks = run(problem), run(problem, block_cells=70)
    monkeypatch.setattr(by_block, "CHUNK_BYTES", 30_000)  # two stands at a time
    for split in (in_blocks, run(problem, block_cells=170)):
        pd.testing.assert_frame_equal(split.units, whole.units, rtol=1e-6, atol=1e-9)
        pd.testing.assert_frame_equal(pd.DataFrame(split.cells), pd.DataFrame(whole.cells))
        shares = (one.facts["error_shares"]["dc_total"] for one in (split, whole))
        assert next(shares) == pytest.approx(next(shares))
    other = run(problem, seed=2).units
    assert (abs(other.dc_total_se / whole.units.dc_total_se - 1) > 1e-6).all()
    assert np.allclose(other.dc_total, whole.units.dc_total, rtol=1e-12)


def test_a_unit_is_given_up_as_soon_as_its_last_part_is_in():
    sums = OpenSums(np.array([1, 2, 2, 1]))
    parts = {"x": np.array([[1.0], [2.0], [3.0]])}
    assert sums.add(np.array([0, 1, 2]), parts).tolist() == [True, False, False]
    parts = {"x": np.array([[4.0], [8.0]])}
    assert sums.add(np.array([1, 3]), parts).all()
    assert parts["x"].tolist() == [[6], [8]]
    units, held = sums.held()
    assert (units.tolist(), held["x"].tolist()) == ([2], [[3]])


def test_a_sample_is_even_and_stands_for_all_cells():
    iy, ix = np.indices((200, 200)).reshape(2, -1) + 400_000
    weights = by_block.sample_weights(ix, iy, np.where(ix % 200 < 100, 1 / 16, 1)).reshape(200, 200)
    assert (weights[:, 100:] == 1).all() and set(weights[:, :100].ravel()) == {0, 16}
    # Chance alone would leave a square of 2,500 cells 8 % off.
    np.testing.assert_allclose(weights.reshape(4, 50, 4, 50).mean(axis=(1, 3)), 1, rtol=0.04)


def test_models_without_residual_figures_give_no_full_error(noted):
    problem = made_up_forest.problem()
    units = run(replace(problem, models=replace(problem.models, residuals=None))).units
    assert units.dc_total_se.notna().all() and units.dc_total_se_full.isna().all()
    assert "no residual figures" in noted()


def test_error_shares_are_those_of_each_model_drawn_alone():
    problem = made_up_forest.problem()
    shares = run(problem, 1000).facts["error_shares"]

    def alone(response):
        def silenced(model):
            return replace(model, covariance=model.covariance * (model.response == response))

        return run(with_models(problem, silenced), 500).units.dc_bgb_se.iloc[-1]

    responses = {
        "diameter": "d",
        "dominant_height": "hdom",
        "biomass": "biomass",
        "mean_height": "h",
    }
    errors = {source: alone(response) for source, response in responses.items()}
    expected = {source: 100 * error / sum(errors.values()) for source, error in errors.items()}
    assert shares["dc_bgb"] == pytest.approx(expected | {"soil": 0}, rel=0.05)
    assert max(shares["dc_soc"], key=shares["dc_soc"].get) == "soil"


def test_what_has_no_distribution_is_not_included_rather_than_zero():
    facts = run(made_up_forest.problem(), soil=SoilSection(model="yasso20")).facts
    assert not {"allometry", "soil"} & set(facts["error_shares"]["dc_total"])
    assert "spruce, pine, birch is not included" in facts["not_included"][0]
    assert "Yasso20 is not included" in facts["not_included"][1]

    facts = run(made_up_forest.problem(species=(with_covariance(NORDIC[0]), NORDIC[1]))).facts
    assert facts["error_shares"]["dc_litter"]["allometry"] > 5
    assert facts["error_shares"]["dc_living"]["allometry"] == 0  # it only splits the biomass
    without, partly = facts["not_included"]
    assert "allometry of pine is not included" in without and "plots' own biomass" in partly


def test_a_posterior_file_takes_the_place_of_the_copula(tmp_path):
    np.savetxt(tmp_path / "same.dat", np.tile(Yasso15().parameters, (30, 1)))
    facts = run(made_up_forest.problem(), posterior=tmp_path / "same.dat").facts
    assert facts["error_shares"]["dc_soc"]["soil"] == 0


def test_significance_rests_on_the_full_error():
    units = run(made_up_forest.problem(400, 40)).units
    assert (units.dc_total_se_full > units.dc_total_se).all()
    significant = units.dc_total.abs() > 2 * units.dc_total_se_full
    assert list(units.dc_total_sig) == list(significant)
    assert (significant != (units.dc_total.abs() > 2 * units.dc_total_se)).any()


def test_a_stand_without_cells_has_no_errors():
    problem = made_up_forest.problem()
    weights = sparse.diags_array([0.0, 1, 0, 1, 0, 1]) @ problem.weights
    empty = run(replace(problem, weights=sparse.csr_array(weights))).units.isna()
    assert list(empty.all(axis=1)) == list(empty.any(axis=1)) == [1, 0, 1, 0, 1, 0, 0, 1, 0]


def test_models_without_a_covariance_run_only_without_draws():
    problem = with_models(made_up_forest.problem(), lambda model: replace(model, covariance=None))
    assert not run(problem, 0).units.filter(regex="_se|_sig").size
    with pytest.raises(InputError, match="have no covariance"):
        check_settings(SoilSection(), UncertaintySection(), problem.models)


def test_baselines_that_lack_a_species_are_refused_before_the_work():
    settings, species = (
        (SoilSection(baselines="paper"), UncertaintySection()),
        SpeciesTable(tuple(EUROPE.values()), "europe"),
    )
    check_settings(*settings, species=species, used=[-1, species.names.index("spruce")])
    with pytest.raises(InputError, match="no baseline for beech"):
        check_settings(*settings, species=species, used=[species.names.index("beech")])


@pytest.mark.parametrize("rounding", [-1e-13, 1e-13])
def test_rounding_between_two_equal_surveys_is_no_change(rounding):
    def without_time(model):
        timeless = np.array([name != "T" for name in ("", *model.predictors)])
        covariance = model.covariance * np.outer(timeless, timeless) + 1e-17 * np.diag(~timeless)
        coefficients = np.where(timeless, model.coefficients, rounding)
        return replace(model, coefficients=coefficients, covariance=covariance)

    problem = with_models(made_up_forest.problem(300), without_time)
    same = replace(problem.models.residuals, scale=0 * problem.models.residuals.scale)
    models = replace(problem.models, residuals=same)
    found = run(replace(problem, metrics=[problem.metrics[0]] * 2, models=models))
    assert not found.cells["disturbed"].any() and not found.cells["c_removed_se"].any()
    assert not found.units[["dc_living_sig", "dc_agb_sig"]].any(axis=None)
    # Every cell has the base mortality, so its deadwood is nearly the same share of its biomass.
    assert (found.cells["dc_deadwood"] / found.cells["biomass_2001"]).min() > 0.0005
