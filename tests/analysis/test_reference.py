"""Every analysis at default settings, against values computed with SciPy."""

import numpy as np
import pytest

import jaxpp as pp
from tests.support import ANSWERS, published, scenarios, slow_unless


def complex_values(pairs):
    return np.array([complex(*pair) for pair in pairs])


@scenarios("equilibria")
def test_equilibria(model, expected):
    found = pp.equilibria(model)
    assert len(found) == len(expected), found
    for point in expected:
        [match] = [e for e in found if np.allclose(e.y, point["y"], rtol=1e-8, atol=1e-9)]
        np.testing.assert_allclose(
            match.eigenvalues, complex_values(point["eigenvalues"]), atol=1e-8
        )
        assert match.stable == point["stable"]


@scenarios("cycles", quick="hybrid_food_chain")
def test_cycles(model, expected):
    for known in expected:
        cycle, multipliers = pp.limit_cycle(model, known["y"]), complex_values(known["multipliers"])
        assert cycle.period == pytest.approx(known["period"], rel=1e-8)
        assert cycle.invasion_rates == pytest.approx(known.get("invasion_rates", {}), abs=1e-7)
        np.testing.assert_allclose(cycle.multipliers, multipliers, rtol=1e-4)
        assert cycle.stable == (abs(multipliers[0]) < 1 + 1e-6)


@scenarios("lyapunov", quick="hybrid_food_chain")
def test_spectra(model, expected):
    spectrum = pp.lyapunov(model, expected["y0"])
    np.testing.assert_allclose(spectrum.exponents, expected["spectrum"], atol=expected["tolerance"])


@scenarios("persistence", quick="hybrid_food_chain")
def test_verdicts(model, expected):
    result = pp.persistence(model)
    assert result.verdict == expected["verdict"], result


def with_answer(key):
    return pytest.mark.parametrize(
        "name",
        [
            pytest.param(name, marks=slow_unless(name in ("lorenz", "may_leonard_heteroclinic")))
            for name in ANSWERS
            if key in ANSWERS[name]
        ],
    )


@with_answer("lyapunov")
def test_published_spectra(name):
    known = ANSWERS[name]["lyapunov"]
    spectrum = pp.lyapunov(published(name), t=known["averaging_time"])
    np.testing.assert_allclose(spectrum.exponents, known["spectrum"], atol=known["tolerance"])
    assert not spectrum.stiff
    assert (abs(spectrum.exponents - known["spectrum"]) < 4 * spectrum.error + 1e-4).all()


@with_answer("persistence")
def test_published_verdicts_and_rates(name):
    known, result = ANSWERS[name]["persistence"], pp.persistence(published(name))
    assert result.verdict == known["verdict"], result
    for label, rate in known["invasion_rates"].items():
        invader, _, residents, *kind = label.split(" ", 3)
        sets = [s for s in result.boundary if "+".join(s.residents or ["empty"]) == residents]
        [match] = [s for s in sets if not kind or s.kind in kind[0]]
        assert match.invasion_rates[invader] == pytest.approx(rate, abs=1e-8)
    if known.get("mutual_invasion"):
        assert result.typical["coexist"] == 32
