"""Questions with known answers, as `answers.json` in a folder of model files asks them."""

import json

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.analysis.curves.records import OF_EQUILIBRIA
from tests.support import DATA, assert_mean, slow_unless


def questions(folder, quick):
    """Parametrises a test by `model` and `case`. Those of the files in `quick` are quick."""
    cases = json.loads((DATA / folder / "answers.json").read_text())
    params = [
        pytest.param(
            DATA / folder / case["file"],
            case,
            id=f"{case['file'][:-5]}-{case['ask']}-{number}",
            marks=slow_unless(case["file"][:-5] in quick),
        )
        for number, case in enumerate(cases)
    ]
    return pytest.mark.parametrize(("path", "case"), params)


def check(path, case):
    model = pp.load_model(path).with_params(case.get("params", {}))
    _CHECKS[case["ask"]](model, case, case["right"])


def _given(case, *keys):
    return {key: case[key] for key in keys if key in case}


def _verdict(model, case, right):
    result = pp.persistence(model, **_given(case, "totals_from"))
    assert result.verdict == right, result
    if right == "not permanent" and model.noise:
        run = pp.simulate(model, result.witness, 3000, seed=1, replicates=20)
        assert (run.log_y < np.log(result.witness) - 15).any(1).mean() > 0.5
    elif right == "not permanent":
        run = pp.simulate(model, result.witness, 3000)
        assert (result.witness > 0).all() and (run.log_y < np.log(result.witness) - 15).any()


def _dying(model, case, right):
    fate = pp.simulate(model, case["y0"], case["t"], seed=1).fate
    assert [name for name, one in zip(model.species, fate) if one == pp.Fate.DYING] == right


def _equilibria(model, case, right):
    found = pp.equilibria(model, **_given(case, "totals_from"))
    assert len(found) == len(right)
    for one in right:
        [match] = [e for e in found if np.allclose(e.y, one["y"], rtol=1e-6, atol=1e-8)]
        assert match.stable == one["stable"]


def _bifurcations(model, case, right):
    diagram = pp.continuation(model, case["parameter"], case["span"], **_given(case, "totals_from"))
    found = [b for b in diagram.bifurcations if b.kind in OF_EQUILIBRIA]
    assert {(b.kind, round(b.value, 5)) for b in found} == {
        (b["kind"], round(b["value"], 5)) for b in right
    }


def _cycle(model, case, right):
    cycle = pp.limit_cycle(model, case["y0"])
    assert cycle.period == pytest.approx(right["period"], rel=1e-5)
    if "multiplier" in right:
        assert np.isclose(abs(cycle.multipliers), right["multiplier"], rtol=1e-3).any()


def _state(model, case, right):
    run = pp.simulate(model, case["y0"], case["t"], rtol=1e-10, **_given(case, "t0"))
    np.testing.assert_allclose(run.y, right, case.get("rtol", 1e-6), case.get("atol", 1e-9))


def _invasion_rate(model, case, right):
    rates = pp.invasion_rates(
        model, case["y0"], case["t"], transient=case["transient"], seed=1
    ).rates
    assert rates[model.index(case["of"].split("+")[0])] == pytest.approx(right, abs=case["atol"])


def _exponents(model, case, right):
    found = pp.lyapunov(model, case["y0"], case["t"], transient=case["transient"], seed=1).exponents
    np.testing.assert_allclose(found[: len(right)], right, 0, case["atol"])


def _gradient(model, case, right):
    def end(value):
        y = pp.solve(model, case["y0"], case["t"], params={case["parameter"]: value}).y
        return y[model.index(case["of"])]

    assert jax.grad(end)(model.params[case["parameter"]]) == pytest.approx(right, rel=1e-4)


def _moments(model, case, right):
    run = pp.simulate(model, case["y0"], case["t"], seed=1, replicates=case["replicates"])
    values = run.log_y if case.get("log") else run.y
    first, second = (values[:, model.index(case.get(key, case["of"]))] for key in ("of", "with"))
    products = (first - first.mean()) * (second - second.mean())
    for moment, value in right.items():
        assert_mean(first if moment == "mean" else products, value)


def _risk(model, case, right):
    risk = pp.extinction_risk(
        model, case["y0"], case["t"], seed=1, **_given(case, "threshold", "replicates")
    )
    assert abs(risk.probability - right)[model.index(case["of"])] < 4 * risk.error.max()


_CHECKS = {
    check.__name__[1:]: check
    for check in (
        _verdict, _dying, _equilibria, _bifurcations, _cycle, _state, _invasion_rate, _exponents,
        _gradient, _moments, _risk,
    )
}  # fmt: skip
