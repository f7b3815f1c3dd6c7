"""The warning that a model has left the compiler."""

import concurrent.futures
import warnings

import pytest
from jax.scipy.special import erf

import jaxpp as pp
from jaxpp.engine.backends import detours

MODEL = pp.Model(lambda t, x, p: 0.5 - erf(x), species=["n"], initial=[1])


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(detours, "_SAID", set())
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield caught


@pytest.mark.slow
@pytest.mark.versions
def test_it_is_said_once_with_the_cause_and_at_the_users_line(said):
    assert pp.simulate(MODEL, t=1, backend="xla").ok and not said
    assert [pp.simulate(MODEL, t=t).backend for t in (1, 2)] == ["xla", "xla"]
    [one] = said
    assert "'erf'" in str(one.message) and one.filename == __file__
    assert one.category is pp.JaxppWarning


def test_it_comes_back_from_workers(said):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pp.simulate(MODEL, pp.cloud([1], [2], n=64), t=1, executor=pool)
    assert [one.filename for one in said] == [__file__]


def test_nothing_is_said_of_a_model_that_compiles(said):
    assert pp.simulate(pp.models.lotka_volterra, t=1).backend == "llvm" and not said
