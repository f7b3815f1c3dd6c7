"""Surveys, outcomes, removals and robustness, against closed forms."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp.errors import InputError
from jaxpp.results import documents

slow = pytest.mark.slow
LOSING = dict(t=3000, extinct_below=1e-8)
# Two chains, of which the owl tops both.
NAMES = ["grass", "vole", "clover", "moth", "owl"]
EATS = np.zeros((5, 5))
EATS[[1, 3, 4, 4], [0, 2, 1, 3]] = 1
MEADOW = pp.webs.lotka_volterra(pp.webs.Web(EATS, NAMES))


def test_a_survey_has_the_moments_of_a_cycle():
    model = pp.Model({"x": "1 - y", "y": "x - 1"}, initial=[3, 1])
    found = pp.survey(model, t=40, window=25, extinct_below=1e-6)
    t = 15 + (np.arange(50_000) + 0.5) / 2000
    path = solve_ivp(
        lambda t, u: u * [1 - u[1], u[0] - 1], (0, 40), [3, 1], "DOP853", t, rtol=1e-11
    ).y
    np.testing.assert_allclose([found.mean, found.deviation], [path.mean(1), path.std(1)], 1e-5)
    assert found.variability == pytest.approx(path.sum(0).std() / path.sum(0).mean(), 1e-5)


def test_a_webs_survey_and_outcome_are_its_equilibrium():
    a, r, s = (MEADOW.params[name] for name in ("links", "r", "s"))
    effects = 0.1 * a - a.T - np.diag(s)
    rest = np.linalg.solve(-effects, r)
    found = pp.survey(MEADOW, [[0.5] * 5, [0.5, 0.5, 0.5, 0.5, 0]], **LOSING)
    assert found.richness.tolist() == [5, 4] and found.persistence.tolist() == [1, 1]
    np.testing.assert_allclose(found.biomass_by_level[0], [2 * rest[0], 2 * rest[1], rest[4]], 1e-6)
    ended = pp.outcomes(found)
    right = np.linalg.eigvals(rest[:, None] * effects)
    assert ended.stable.all() and ended.abscissa[0] == pytest.approx(right.real.max())
    assert ended.invasion_rates[1, 4] == pytest.approx(-0.01 + 0.1 * 2 * 0.45)
    assert ended.can_invade.sum() == 1


@slow
def test_the_lost_of_a_cycle_get_mean_rates_and_a_saddle_is_not_stable():
    model = pp.Model({"x": "1 - y", "y": "x - 1", "z": "x - 1.2"})
    ended = pp.outcomes(pp.simulate(model, [[3, 1, 0], [1, 1, 0]], 2000))
    assert ended.reached.tolist() == [False, True] and not ended.stable.any()
    assert (abs(ended.invasion_rates[:, 2] + 0.2) < 3 * ended.error[:, 2] + 1e-12).all()
    assert ended.error[0, 2] < 0.01
    rivals = pp.outcomes(
        pp.simulate(pp.Model({"a": "1 - a - 2*b", "b": "1 - b - 2*a"}), [1, 1], 30)
    )
    assert rivals.reached and rivals.abscissa == pytest.approx(1 / 3) and not rivals.stable


def test_removals_follow_the_chains():
    found = pp.removals(MEADOW, **LOSING)
    assert np.argwhere(found.secondary).tolist() == [[0, 1], [2, 3]] and not found.intact.any()


@slow
def test_a_removal_takes_all_stages_and_all_runs_meet_the_same_noise():
    rates = {
        "young": "old - young",
        "old": "young - old^2",
        "fluke": "fluke*(old - 0.5 - fluke)",
        "reed": "reed*(1 - reed)",
    }
    model = pp.Model(derivatives=rates, noise={"old": "0.1*old"}, initial=[1, 1, 1, 1])
    found = pp.removals(model, t=100, extinct_below=0.45, seed=1, replicates=3)
    assert found.lost.shape == (3, 4, 4) and not found.lost[:, 0, 1].any()
    assert found.counts.max() <= 1
    assert found.lost[:, 0, 2].all() and np.isfinite(found.extinct_at[:, -1, 2]).all()
    assert found.extinct_at[:, 3, 2] == pytest.approx(found.extinct_at[:, -1, 2], 1e-3)


@pytest.mark.parametrize(("order", "richness", "r50"), [
    ("lowest level", [5, 3, 0, 0, 0, 0], 0.4),
    ("highest level", [5, 4, 3, 2, 1, 0], 0.6),
    ("most connected", [5, 4, 2, 1, 0, 0], 0.4),
    (["owl", "owl", "grass"], [5, 4, 2, np.nan, np.nan, np.nan], 0.4),
])  # fmt: skip
def test_robustness_along_each_order(order, richness, r50):
    found = pp.robustness(MEADOW, order=order, **LOSING)
    np.testing.assert_array_equal(found.richness, richness)
    assert found.r50 == r50


@slow
@pytest.mark.parametrize(
    ("study", "more"),
    [(pp.survey, {}), (pp.removals, {}), (pp.robustness, {"order": "random", "seed": 1})],
)
def test_a_study_resumes_its_store_on_workers(study, more, tmp_path):
    model, store = pp.webs.bioenergetic(pp.webs.niche(6, 0.2, n=6, seed=1)), tmp_path / "study.zarr"
    asked = dict(t=300, extinct_below=1e-3, chunk=2, **more)
    here = study(model, **asked)
    study(model, store=store, **asked)
    next(path for path in (store / "status" / "c").rglob("*") if path.is_file()).unlink()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        study(model, store=store, executor=pool, **asked)
    assert documents.plain(pp.load(store)) == documents.plain(here)
    with pytest.raises(pp.JaxppError, match="extinct_below"):
        study(model, store=store, **asked | {"extinct_below": 1e-4})


@slow
def test_the_command_line_reports_on_a_list_of_links(tmp_path):
    from typer.testing import CliRunner

    from jaxpp.cli.main import app

    (path := tmp_path / "meadow.csv").write_text("predator,prey\n<b>vole,grass\nowl,<b>vole\n")
    done = CliRunner().invoke(
        app, ["analyze", str(path), "--out", str(tmp_path), "--json", "--starts", "8"]
    )
    facts, page = json.loads(done.stdout), (tmp_path / "meadow-analysis.html").read_text()
    assert [one["secondary_losses"] for one in facts["species"].values()] == [1, 2, 0]
    assert "&lt;b&gt;vole" in page and "<b>" not in page and page.count("<img") == 4


@slow
def test_a_members_counts_do_not_depend_on_the_others_immigrants():
    rates = {"grass": "grass*(1 - grass/100 - 0.01*deer)", "deer": "deer*(0.01*grass - 0.5) + m"}
    model = pp.Model(derivatives=rates, params={"m": 0}, initial=[50, 50])
    asked = dict(t=300, params={"m": [0, 0.1]}, extinct_below=1)
    found = pp.survey(model, **asked)
    assert found.richness.tolist() == [2, 2] and found.biomass == pytest.approx(100, 0.01)
    assert pp.robustness(model, order=["grass"], **asked).richness[:, 1].tolist() == [0, 1]
    assert pp.removals(model, **asked).counts[:, 0].tolist() == [1, 0]


@slow
def test_a_nutrient_that_is_left_alone_is_stable():
    model = pp.Model(derivatives={"N": "P - 0.1*N*P", "P": "0.1*N*P - P"}, initial=[5, 1])
    ended = pp.outcomes(pp.simulate(model, t=100, extinct_below=1e-9))
    assert ended.stable and ended.invasion_rates[1] == pytest.approx(-0.4)


def test_patches_that_are_apart_in_some_members_or_empty_throughout():
    owl = "owl*(0.01*(a + b) - 0.1*owl - 0.2)"
    patches = {"a": "r*a*(1 - a/100) + d*(b - a)", "b": "r*b*(1 - b/100) + d*(a - b)", "owl": owl}
    model = pp.Model(derivatives=patches, params={"d": 0.1, "r": 1}, initial=[100, 50, 2])
    with pytest.raises(InputError, match="a, b are one population in some members"):
        pp.removals(model, t=200, params={"d": [0, 0.1]}, extinct_below=1e-3)
    empty = pp.survey(model, [0, 0, 2], 200, {"r": 0}, extinct_below=1e-3)
    assert (empty.richness, empty.persistence) == (0, 0)


@pytest.mark.slow
def test_no_removal_changes_the_noise_of_a_species_that_meets_nobody():
    rates = {"grass": "1 - grass/2000 - hare/100", "hare": "grass/2000 - 0.4 - hare/500"}
    meadow = pp.Model(
        rates | {"orchid": "0.05*(1 - orchid/300)"}, initial=[1000, 40, 100], noise={"orchid": 0.5}
    )
    found = pp.removals(meadow, t=200, extinct_below=1e-3, seed=1, replicates=100)
    assert found.intact[:, 2].any() and not found.secondary[:, :2, 2].any()


@pytest.mark.slow
def test_a_restocked_species_is_named_as_not_removed():
    restock = pp.Event(at=[50], set={"otter": "otter + 5"})
    river = pp.Model(
        {"otter": "1 - otter", "vole": "otter - vole"}, initial=[1, 1], events=[restock]
    )
    ask = dict(t=10, extinct_below=1e-3)
    for found in pp.removals(river, **ask), pp.robustness(river, order="rarest", **ask):
        assert "no populations: otter." in str(found)
    with pytest.raises(pp.JaxppError, match="otter cannot be removed"):
        pp.robustness(river, order=["otter"], **ask)


@pytest.mark.slow
def test_a_group_counts_once_in_the_populations_variability():
    """The plant's two stages alternate, and so does the toad."""
    rules = {"seeds": "5*plants/(1 + plants/1000)", "plants": "0.5*seeds"}
    dune = pp.Model(next=rules | {"toad": "toad*exp(2.2*(1 - toad/300))"}, initial=[600, 0, 200])
    y = pp.simulate(dune, t=range(300, 400)).y
    right = np.mean([one.std() / one.mean() for one in (y[:, :2].sum(1), y[:, 2])])
    assert pp.survey(dune, t=400, extinct_below=2).population_variability == pytest.approx(right)
