import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp import responses
from tests.support import published, written


def logistic(t, x, p):
    return p["r"] * (1 - x)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(growth=None), "exactly one"),
        (dict(derivatives=logistic), "exactly one"),
        (dict(species=("a", "a")), "twice"),
        (dict(params={"rr": 1}), "Unknown parameter 'r'"),
        (dict(params={"r": np.nan}), "finite"),
        (dict(params={"r": None}), "real number"),
        (dict(initial=(1, 2)), "one value for each"),
        (dict(initial=(-1,)), "negative"),
        (dict(growth=lambda t, x, p: (1, 2)), "one value per species"),
        (dict(growth=lambda t, x, p: np.exp(x)), "jax.numpy"),
        (dict(growth=lambda t, x, p: x if t > 1 else -x), "jnp.where"),
    ],
)
def test_bad_models_are_refused_when_built(arguments, cause):
    with pytest.raises(pp.JaxppError, match=cause):
        pp.Model(**dict(growth=logistic, species=("x",), params={"r": 1}) | arguments)


def test_with_params_leaves_the_model_alone_and_can_add_what_an_expression_needs():
    model = pp.Model(logistic, species=("x",), params={"r": 1})
    seasonal = model.with_params(r="mean + sin(t)", mean=3)
    assert model.autonomous and not seasonal.autonomous
    assert seasonal.params_at(np.pi / 2)["r"] == pytest.approx(4)
    assert model.with_params(r="2*half", half=1).autonomous
    with pytest.raises(KeyError, match="Did you mean 'r'"):
        model.with_params(R=2)


def test_a_rebuilt_model_sees_the_values_that_its_function_closes_over():
    scale = [1.0]

    def build():
        return pp.Model(lambda t, x, p: scale[0] * x, species="x").equations

    first, same = build(), build()
    assert first == same
    scale[0] = 2.0
    assert build() != first


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (published("lorenz"), "signed signed signed"),
        (published("auto_pp2"), "species species"),
        (written("derivatives", x="0.1 - x*y", y="x*y - y"), "supplied species"),
        (written("derivatives", x="x*(1 - x) - 0.1"), "drained"),
        (written("derivatives", x="x - x*y/(x + y)", y="x*y/(x + y) - y"), "species species"),
    ],
)
def test_a_variable_is_a_species_where_zero_stays_zero(model, roles):
    assert " ".join(role.value for role in model.dynamics().roles) == roles


def test_one_member_with_immigration_makes_the_variable_no_species():
    model = written("derivatives", {"m": 0}, x="m - x")
    inflow = np.where(np.arange(1000) == 501, 1.0, 0.0)
    assert model.dynamics().is_species[0] and not model.dynamics({"m": inflow}).is_species[0]


@pytest.mark.parametrize("x", [1e-100, 1e-13, 1e-9, 1e-5, 1e-3, 0.5])
def test_a_per_capita_rate_survives_cancellation(x):
    model = published("auto_pp2").with_params(quota=0.7)
    rate = model.dynamics().rates(0.0, jax.numpy.array([x, 1.0]), model.constants)[0]
    assert rate == pytest.approx(3 * (1 - x) - 1 + 0.7 * np.expm1(-5 * x) / x, abs=1e-11)


def test_responses_and_growth_laws():
    assert responses.holling_1(2.0, 3.0) == 6
    assert responses.holling_2(1e12, 3.0, 0.5) == pytest.approx(2)
    assert responses.holling_3(2.0, 1.0, 1.0) == pytest.approx(0.8)
    assert responses.beddington_deangelis(2.0, 3.0, 1.0, 1.0, 1.0) == pytest.approx(1 / 3)
    assert responses.ratio_dependent(2.0, 6.0, 1.0, 1.0) == pytest.approx(0.25)
    assert responses.ratio_dependent(0.0, 0.0, 1.0, 1.0) == 0
    assert responses.logistic(1.0, 2.0, 4.0) == responses.richards(2.0, 2.0, 4.0, 2.0) == 1.5
    assert responses.gompertz(1.0, 2.0, np.e) == pytest.approx(2)
    assert responses.allee(0.5, 1.0, 4.0, 1.0) < 0 < responses.allee(2.0, 1.0, 4.0, 1.0)
