"""Every kind of result prints, draws, and comes back from a file."""

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.plots.dispatch import _PICTURES
from jaxpp.results import documents
from tests.support import DATA, noisy

MODEL, K = pp.models.rosenzweig_macarthur, [0.5, 1, 3]
STARTS = pp.cloud([0.5, 0.5], [2, 2], n=4)
SERIES = pp.Series([0, 1, 2, 3], [[1, 0.5], [1.5, 0.55], [1.9, np.nan], [2, 0.7]], MODEL.species)
NOISY, SIZES = noisy("logistic"), {"sigma": [0.5, 1]}
SPANS = {"K": (1, 3), "r": (0.5, 1)}
POLICY = dict(maximize="final(prey)", over=SPANS, t=1, starts=1)


def chain():
    return pp.webs.bioenergetic(pp.webs.Web(np.eye(3, k=-1)))


MAKERS = {
    "Summary": lambda: pp.summarize(MODEL, STARTS, [0, 5], threshold=0.6),
    "Equilibria": lambda: pp.equilibria(MODEL),
    "Cycle": lambda: pp.limit_cycle(MODEL),
    "Spectrum": lambda: pp.lyapunov(MODEL, t=100, params={"K": K}),
    "InvasionRates": lambda: pp.invasion_rates(MODEL, [1, 0], 50),
    "Persistence": lambda: pp.persistence(MODEL),
    "OrbitDiagram": lambda: pp.orbit_diagram(MODEL, "K", K, sweep="both"),
    "Regimes": lambda: pp.regimes(MODEL, pp.grid(K=K, m=[0.1, 0.2])),
    "Basins": lambda: pp.basins(MODEL.with_params(K=1), STARTS),
    "Continuation": lambda: pp.continuation(MODEL, "K", (2.2, 2.4)),
    "BifurcationCurves": lambda: pp.bifurcation_curves(MODEL, {"K": (2, 3), "m": (0.19, 0.21)}),
    "Portrait": lambda: pp.portrait(MODEL),
    "Separatrices": lambda: pp.separatrices(MODEL),
    "Slice": lambda: pp.continuation(MODEL, "K", (2.2, 2.4)).at(2.38),
    "Risk": lambda: pp.extinction_risk(NOISY, t=[1, 2], params=SIZES, threshold=0.6, replicates=99),
    "StepBias": lambda: pp.step_bias(NOISY, t=[1, 2], params=SIZES, replicates=99),
    "Measurement": lambda: pp.measure(NOISY, "final(vole)", t=1, params=SIZES, replicates=9),
    "Difference": lambda: MAKERS["Measurement"]().difference(0, 1),
    "Sensitivity": lambda: pp.sensitivity(MODEL, "final(prey)", over=SPANS, t=1, samples=256),
    "Optimum": lambda: pp.optimize(MODEL, subject_to="K < 2", **POLICY),
    "Tradeoff": lambda: pp.tradeoff(MODEL, risk="K", limits=[1.5, 2], **POLICY),
    "Web": lambda: pp.webs.niche(6, 0.2, n=2, seed=1),
    "Survey": lambda: pp.survey(chain(), t=50, params={"h": [1, 2]}, extinct_below=1e-3),
    "Outcomes": lambda: pp.outcomes(pp.simulate(MODEL, t=500, params={"K": K})),
    "Removals": lambda: pp.removals(chain(), t=200, params={"h": [1, 2]}, extinct_below=1e-3),
    "Robustness": lambda: pp.robustness(chain(), t=200, extinct_below=1e-3),
    "Series": lambda: SERIES,
    "Fit": lambda: pp.fit(MODEL, SERIES, free=["r"]),
    "Prediction": lambda: pp.fit(MODEL, SERIES, free=["r"]).forecast([4, 5]),
    "Ranking": lambda: pp.compare([pp.fit(MODEL, SERIES, free=k) for k in ("r", "K")]),
}


@pytest.mark.parametrize("name", MAKERS)
def test_saved_loaded_and_drawn(name, tmp_path):
    result = MAKERS[name]()
    for suffix in ["json", "nc"] + ["csv"] * bool(result.variables()):
        again = pp.load(pp.save(result, tmp_path / f"result.{suffix}"))
        assert documents.plain(again) == documents.plain(result) and str(again) == str(result)
    assert again.to_xarray().identical(result.to_xarray()) and again._repr_html_().startswith(
        "<pre"
    )
    for kind in _PICTURES[name]:
        pp.plot(again, kind).canvas.draw()


@pytest.mark.parametrize("name", [*MAKERS, "Posterior", "ForecastCheck", "WebReport"])
def test_results_of_every_released_format_open(name):
    paths = list((DATA / "formats").glob(f"*/{name}.json"))
    assert paths and all(
        type(pp.load(path)).__name__ == name and str(pp.load(path)) for path in paths
    )


def test_model_files_of_every_released_format_open():
    assert pp.load(DATA / "formats" / "1" / "model.toml").derivatives(0, [3, 0]).tolist() == [0, 0]
    web = pp.load(DATA / "formats" / "1" / "web.toml")
    assert np.allclose(web.derivatives(0, [1, 2, 3]), chain().derivatives(0, [1, 2, 3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Of these draws")
def test_saved_fits_of_every_released_format_are_carried_forward():
    fit, posterior = (pp.load(DATA / "formats" / "1" / f"{k}.json") for k in ("Fit", "Posterior"))
    band, last = fit.forecast([fit.t.max() + 1]), posterior.fit
    run = pp.simulate(fit.model, t=band.t, draws=fit)
    assert ((band.low <= run.y) & (run.y <= band.high)).mean() > 0.85
    start = pp.simulate(last.model, t=last.t.max(), draws=posterior, seed=1).y
    assert np.median(start) == pytest.approx(last.filtered[0, -1, 0], 0.1)
