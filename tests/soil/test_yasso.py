import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from geocarbon.errors import InputError
from geocarbon.soil import Yasso07, Yasso15, Yasso20
from geocarbon.soil.yasso import rate_matrix, step_matrices

CLIMATE = {"temperature": 5, "precipitation": 820, "amplitude": 11}
SOIL = [7.16, 0.76, 0.7, 18.23, 36.06]
LITTER = [1.2, 0.25, 0.12, 0.65, 0]
MODELS = st.sampled_from([Yasso15(), Yasso20(), Yasso07()])
POOLS = st.lists(st.floats(0, 100), min_size=5, max_size=5).map(np.array)
CLIMATES = st.fixed_dictionaries(
    {
        "temperature": st.floats(-5, 20),
        "precipitation": st.floats(100, 3000),
        "amplitude": st.floats(0, 20),
        "diameter": st.floats(0, 40),
    }
)


def rates(model, diameter=0.0):
    levels = model.levels(np.array(5.0), np.array(11.0))
    return rate_matrix(model.parameters, levels, np.array(820.0), np.array(diameter))


@pytest.mark.parametrize("model", [Yasso15, Yasso20, Yasso07])
def test_every_case_of_the_official_fortran(shared, model):
    cases = pd.read_csv(shared / "models" / f"{model.__name__.lower()}_cases.csv")
    for _, case in cases.iterrows():
        state, litter, expected = (
            case.filter(regex=f"^{part}_").astype(float) for part in ("init", "input", "out")
        )
        given = {
            "precipitation": case.precip_mm,
            "diameter": case.diameter_cm,
            "leaching": case.leaching,
        }
        if model is Yasso20:
            given["temperature"] = case.filter(regex=r"^temp_\d").astype(float)
        else:
            given |= {"temperature": case.temp_mean_c, "amplitude": case.temp_amplitude_c}
        if case.steady_state:
            found = model().steady_state(litter, **given)
        else:
            found = model().run(state, litter, years=case.years, **given)
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8, err_msg=case.case)


def test_the_rates_of_a_worked_example():
    found = rates(Yasso15())
    diagonal = [-0.7233569, -7.2582754, -0.3574187, -0.0792855, -0.0015747]
    np.testing.assert_allclose(np.diag(found), diagonal, atol=1e-7)
    np.testing.assert_allclose(found[3, :3], [0.0005580, 0.7549871, 0.2318959], atol=1e-7)


@pytest.mark.parametrize(("diameter", "slowed"), [(0.3, 1), (1, 0.856370), (10, 0.290235)])
def test_thick_wood_slows_litter_and_not_humus(diameter, slowed):
    ratio = np.diag(rates(Yasso15(), diameter)) / np.diag(rates(Yasso15()))
    np.testing.assert_allclose(ratio, [slowed] * 4 + [1], atol=1e-6)


def test_yasso20_is_not_slowed_where_its_size_polynomial_is_negative():
    np.testing.assert_array_equal(rates(Yasso20(), 1.0), rates(Yasso20()))


@pytest.mark.parametrize("model", [Yasso15(), Yasso20(), Yasso07()])
def test_a_run_solves_the_differential_equation(model):
    matrix = rates(model, 2.0)
    solved = solve_ivp(lambda t, x: matrix @ x + LITTER, (0, 7.5), SOIL, rtol=1e-11, atol=1e-12)
    found = model.run(SOIL, LITTER, years=7.5, diameter=2, **CLIMATE)
    np.testing.assert_allclose(found, solved.y[:, -1], rtol=1e-8)


@given(MODELS, POOLS, POOLS, CLIMATES, st.floats(0, 50), st.floats(0, 50))
def test_two_runs_equal_one_and_create_no_carbon(model, state, litter, climate, first, second):
    halfway = model.run(state, litter, years=first, **climate)
    whole = model.run(state, litter, years=first + second, **climate)
    np.testing.assert_allclose(
        model.run(halfway, litter, years=second, **climate), whole, atol=1e-8
    )
    assert whole.min() > -1e-9
    assert whole.sum() <= state.sum() + litter.sum() * (first + second) + 1e-8


@given(MODELS, POOLS, CLIMATES)
def test_a_steady_state_stays(model, litter, climate):
    steady = model.steady_state(litter, **climate)
    np.testing.assert_allclose(model.run(steady, litter, years=30, **climate), steady, atol=1e-7)


def test_without_rain_litter_piles_up_and_has_no_steady_state():
    dry = CLIMATE | {"precipitation": 0}
    np.testing.assert_allclose(
        Yasso15().run(SOIL, LITTER, years=3, **dry), SOIL + 3 * np.array(LITTER)
    )
    with pytest.raises(InputError, match="no steady state"):
        Yasso15().steady_state(LITTER, **dry)


def test_arrays_broadcast_and_a_gap_stays_in_its_own_cell():
    temperature = np.array([[2.0], [np.nan], [8.0]])
    found = Yasso15().run(np.tile(SOIL, (4, 1)), LITTER, **CLIMATE | {"temperature": temperature})
    assert found.shape == (3, 4, 5) and np.isnan(found[1]).all()
    np.testing.assert_allclose(
        found[2, 3], Yasso15().run(SOIL, LITTER, **CLIMATE | {"temperature": 8})
    )


def test_yasso20_takes_missing_months_from_a_sine_wave():
    months = 5 + 11 * np.sin(np.arange(12) * np.pi / 6)
    np.testing.assert_allclose(
        Yasso20().run(SOIL, LITTER, **CLIMATE),
        Yasso20().run(SOIL, LITTER, temperature=months, precipitation=820),
    )


def test_zero_years_change_nothing():
    carry, gain = step_matrices(rates(Yasso15()), 0)
    np.testing.assert_array_equal([carry, gain], [np.eye(5), np.zeros((5, 5))])


@pytest.mark.parametrize(
    ("model", "changed", "message"),
    [
        (Yasso15, {"amplitude": None}, "needs `amplitude`"),
        (Yasso15, {"precipitation": -1}, "`precipitation` is -1"),
        (Yasso15, {"years": -2}, "`years` is -2"),
        (Yasso15, {"leaching": 0.1}, "creates carbon"),
        (Yasso15, {"litter": [1, 2, 3, 4]}, "A, W, E, N and H"),
        (Yasso20, {"temperature": np.arange(12)}, "either twelve monthly means"),
    ],
)
def test_impossible_arguments_are_refused(model, changed, message):
    with pytest.raises(InputError, match=message):
        model().run(**{"state": SOIL, "litter": LITTER, **CLIMATE, **changed})


def test_parameters_that_create_carbon_are_refused():
    parameters = Yasso20().parameters.copy()
    parameters[7] = 1  # pAW as published, on top of the share that goes to humus
    with pytest.raises(InputError, match="not Yasso parameters"):
        Yasso20(parameters)
