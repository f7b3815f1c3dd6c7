"""Verdicts on structured models: closed forms, rewritten models, and random webs."""

import re
import shutil
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpp as pp
from experiments.webs.generator import random_web
from experiments.webs.trial import RIGHT, UNDETERMINED, model_of, trials
from jaxpp.analysis.permanence.boundary import Boundary
from tests.support import structured, written

# The equations, a value of p at which they are permanent, and one at which they are not.
CLOSED_FORMS = {
    # With the disease near fixation the host's rate is 0.5 - p*(1 - 1/(6 - p)).
    "frequency-dependent infection": (
        dict(
            S="S + I - (0.5 + 0.1*(S + I))*S - 6*S*I/(S + I)",
            I="6*S*I/(S + I) - (0.5 + p + 0.1*(S + I))*I",
        ),
        0.5,
        0.8,
    ),
    # The sexes are equally common, so the rate is p/2 - 0.5.
    "two sexes": (
        dict(F="p*F*M/(F + M) - (0.5 + F + M)*F", M="p*F*M/(F + M) - (0.5 + F + M)*M"),
        1.2,
        0.9,
    ),
    "logistic births": (dict(J="p*A*(1 - (J + A)/3) - J", A="0.8*J - 0.4*A"), 0.6, 0.45),
    # The total is 2, so the basic reproduction number is 2p.
    "closed epidemic": (
        dict(S="0.1*R - p*S*I", E="p*S*I - 0.5*E", I="0.5*E - I", R="I - 0.1*R"),
        0.6,
        0.4,
    ),
    # That number is 2p^2/0.3.
    "vector": (
        dict(
            H="0.1*(1 - H) - p*H*W",
            I="p*H*W - 0.3*I",
            V="V + W - 0.5*(V + W)*V - p*V*I",
            W="p*V*I - 0.5*(V + W)*W",
        ),
        0.42,
        0.35,
    ),
    # Hosts and vectors are each conserved at 1, so that number is p^2/2.
    "Ross and Macdonald": (
        dict(S="I - p*S*W", I="p*S*W - I", V="2*W - p*V*I", W="p*V*I - 2*W"),
        1.5,
        1.3,
    ),
    # An adult leaves p/2 others, through stages whose rates span six decades.
    "stiff stages": (
        dict(
            e="p*d*x - 1000*e",
            l="1000*e - 2*l",
            c="l - 0.002*c",
            d="0.001*c - 0.5*d",
            x="x*(1 - x - d)",
        ),
        2.3,
        0.2,
    ),
    "release": (dict(pest="pest*(1 - pest - foe)", foe="p + foe*(0.5*pest - 0.4)"), 0.35, 0.45),
    "Leslie and Gower": (dict(x="x*(1 - x) - x*y/(0.5 + x)", y="y*(p - y/x)"), 0.3, -0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    equations, permanent, not_permanent = CLOSED_FORMS[name]
    model = written("derivatives", {"p": permanent}, [0.5] * len(equations), **equations)
    assert pp.persistence(model).verdict == "permanent"
    result = pp.persistence(model, params={"p": not_permanent})
    assert result.verdict == "not permanent"
    run = pp.simulate(model, result.witness, 20_000, {"p": not_permanent})
    assert run.log_y.min() < -25


CHAIN = dict(x="1 - x/K - y/(1 + x)", y="x/(1 + x) - m - 0.3*z", z="0.3*y - d")
PARAMS = dict(K=2.0, m=0.3, d=0.1)
WHOLE = {name: f"{name}*({rate})" for name, rate in CHAIN.items()}
IN_UNITS = {
    name: re.sub(r"\by\b", "(y*1e5)", re.sub(r"\bx\b", "(x/1e7)", rate))
    for name, rate in CHAIN.items()
}


def _in_patch(here, there):
    def local(text):
        return re.sub(r"\b([xyz])\b", rf"\g<1>{here}", text)

    return {n + here: f"{local(f)} + 3*({n}{there} - {n}{here})" for n, f in WHOLE.items()}


REWRITTEN = {
    "as derivatives": lambda: written("derivatives", PARAMS, **WHOLE),
    "in another order": lambda: written("growth", PARAMS, **dict(reversed(CHAIN.items()))),
    "in other units": lambda: written("growth", PARAMS, [1e7, 1e-5, 1], **IN_UNITS),
    "in two patches": lambda: written(
        "derivatives", PARAMS, **_in_patch("a", "b"), **_in_patch("b", "a")
    ),
}


def _boundary_rates(result):
    """By the first letters of the residents and of the invader."""
    return {
        ("".join(sorted({n[0] for n in s.residents})), s.kind, name[0]): rate
        for s in result.boundary
        for name, rate in s.invasion_rates.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("how", REWRITTEN)
def test_rewriting_a_model_changes_no_answer(how):
    plain, other = written("growth", PARAMS, **CHAIN), REWRITTEN[how]()

    @settings(max_examples=10, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 10**6))
    def same_answers(seed):
        values = np.random.default_rng(seed).uniform([0.5, 0.1, 0.05], [4, 0.6, 0.5])
        params = dict(zip(PARAMS, values))
        first, second = (pp.persistence(model, params=params) for model in (plain, other))
        assert first.verdict == second.verdict != "undetermined"
        assert _boundary_rates(second) == pytest.approx(_boundary_rates(first), abs=1e-6)

    same_answers()


def test_a_wrong_rate_contradicts_the_runs(monkeypatch):
    add = Boundary.add

    def with_rates_reversed(self, kind, anchor, rates, errors, **details):
        anchor = anchor._replace(attracts=bool(np.isfinite(anchor.position).any()))
        add(self, kind, anchor, -rates if anchor.attracts else rates, errors, **details)

    monkeypatch.setattr(Boundary, "add", with_rates_reversed)
    model = structured("stage_predator")
    result = pp.persistence(model)
    assert result.verdict == "undetermined" and "contradict" in result.reason
    assert pp.persistence(model, params={"adult_death": 0.92}).verdict != "permanent"


def test_a_stage_that_turns_negative_is_not_overlooked():
    model = written("derivatives", x="x*(1 - x) - x*A", J="x*A - J - 0.01", A="J - 0.2*A")
    result = pp.persistence(model)
    assert result.verdict == "undetermined" and "J and A below zero" in result.reason


def _ladders(count):
    equations = {}
    for k in range(count):
        own, other = (f"(j{i} + m{i} + a{i})" for i in (k, k ^ 1))
        births = f"e*{other}" if k % 2 else "1.5"
        deaths = f"(0.1 + 0.05*{own})" if k % 2 else f"(0.1 + 0.3*{own} + 0.4*a{k + 1})"
        equations[f"j{k}"] = f"{births}*a{k} - (1 + {deaths})*j{k}"
        equations[f"m{k}"] = f"j{k} - (0.8 + {deaths})*m{k}"
        equations[f"a{k}"] = f"0.8*m{k} - {deaths}*a{k}"
    return written("derivatives", {"e": 0.6}, **equations)


@pytest.mark.slow
def test_eight_populations_of_three_stages():
    """Four pairs that do not meet, so the boundary has 3^4 - 1 equilibria."""
    result = pp.persistence(_ladders(8))
    assert result.verdict == "permanent" and len(result.boundary) == 80
    with pytest.raises(pp.JaxppError, match="24 variables"):
        pp.persistence(_ladders(10))


@pytest.mark.slow
def test_a_fall_from_an_overshoot_is_no_loss():
    """The reference runs recover from beside every face of this web."""
    web = random_web(87)
    assert pp.persistence(model_of(web, web.draw(87_002))).verdict == "permanent"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="the reference runs need a C compiler")
def test_random_webs():
    done = [trial for seed in (1, 3, 5, 6, 8, 9, 11, 14, 17) for trial in trials(seed, 4)]
    assert [t for t in done if t.judgement not in (RIGHT, UNDETERMINED)] == []
    verdicts = Counter(t.verdict for t in done)
    assert (
        verdicts["undetermined"] <= 1 and min(verdicts["permanent"], verdicts["not permanent"]) > 5
    )
