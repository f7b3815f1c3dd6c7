import html
import json

import pytest

import jaxpp as pp
from jaxpp.results import documents
from tests.support import DATA, written

MODEL = pp.models.rosenzweig_macarthur


@pytest.fixture(scope="module")
def report():
    return pp.analyze(MODEL, starts=16, title="<b>pond</b>")


def test_it_holds_each_analysis_and_prints_them(report):
    assert (report.verdict, report.backend, len(report.equilibria)) == ("permanent", "llvm", 3)
    assert [a.kind for a in report.basins.attractors] == ["cycle"] and report.trajectory.ok
    assert report.cycles[0].period == pytest.approx(pp.limit_cycle(MODEL).period)
    assert report.spectra[0].exponents[0] == 0 and list(report.skipped) == ["criteria"]
    assert all(str(part) in str(report) for part in (report.persistence, report.basins))


def test_it_is_saved_as_a_page_and_shows_the_same_in_a_notebook(report, tmp_path):
    page = pp.save(report, tmp_path / "report.html").read_text("utf-8")
    assert "<h1>&lt;b&gt;pond&lt;/b&gt;</h1>" in page and html.escape(report.reason) in page
    assert f'srcdoc="{html.escape(page)}"' in report._repr_html_()


@pytest.mark.parametrize("suffix", ["json", "nc"])
def test_it_comes_back_whole(report, tmp_path, suffix):
    again = pp.load(pp.save(report, tmp_path / f"report.{suffix}"))
    assert documents.plain(again) == documents.plain(report) and str(again) == str(report)
    assert json.dumps(documents.plain(again.facts())) == json.dumps(documents.plain(report.facts()))


def test_reports_of_every_released_format_open():
    assert [pp.load(p).verdict for p in (DATA / "formats").glob("*/Report.json")] == ["permanent"]


def test_a_python_model_without_a_start_and_with_forcing():
    model = pp.Model(lambda t, x, p: p["r"] - x, species="n", params={"r": 1.0})
    report = pp.analyze(model, params={"r": lambda t: -1 - 1 / (1 + t)}, starts=4)
    assert report.verdict == "not permanent" and "depends on time" in report.skipped["equilibria"]
    assert "r = a function of t" in report.to_html()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.analyze("pond.toml"), "Expected a Model"),
        (lambda: pp.analyze(MODEL, starts=10**7), "limit is 1,000,000"),
        (lambda: pp.analyze(MODEL, params={"K": [1, 2]}), "one value of K"),
        (lambda: pp.save(pp.equilibria(written(x="1 - x")), "a.html"), "suffix"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pp.JaxppError, match=message):
        call()
