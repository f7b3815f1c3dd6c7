"""analyze, sweep and fit."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import jaxpp as pp
from experiments.lynx_hare import lynx_hare
from tests.support import ANSWERS, DATA, in_chromium

HOSTILE = (
    "</title></h1><script>document.title='hacked'</script><img src=x onerror=alert(1)>$\\\\bad$"
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(run_here, tmp_path):
    source = (DATA / "published" / "rosenzweig_macarthur.toml").read_text()
    (tmp_path / "pond.toml").write_text(source.replace("rosenzweig_macarthur", f"../{HOSTILE}"))
    code, out, error = run_here("analyze", "pond.toml", "--json")
    assert code == 0, error
    return json.loads(out), tmp_path / json.loads(out)["files"][0]


def test_the_report_is_right_self_contained_and_keeps_text_as_text(report, tmp_path):
    facts, path = report
    page = Page(path.read_text())
    assert path.parent == tmp_path / "results" and facts["verdict"] == "permanent"
    assert [a["kind"] for a in facts["attractors"]] == ["cycle"] and len(facts["equilibria"]) == 3
    assert "<script>" in page.text and "script" not in dict(page.tags)
    assert all(a["src"].startswith("data:image/png") for tag, a in page.tags if tag == "img")
    assert (
        page.text.index("prey' = ")
        < page.text.index(facts["reason"])
        < page.text.index("Eigenvalues")
    )
    assert "theorems" not in page.text.lower()


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_in_chromium(report, tmp_path):
    page = Page(in_chromium(report[1].as_uri(), tmp_path))
    tags = [tag for tag, _ in page.tags]
    assert (
        "Permanent" in page.text
        and "script" not in tags
        and tags.count("img") == tags.count("figure") >= 5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(f"{name}.toml" for name in ANSWERS), *pp.models.__all__])
def test_every_known_model_gets_a_report(run_here, name):
    code, out, error = run_here(
        "analyze", str(DATA / "published" / name) if name.endswith(".toml") else name, "--json"
    )
    assert code == 0, error
    facts, known = json.loads(out), ANSWERS.get(name.removesuffix(".toml"), {})
    assert facts["reason"] and facts["verdict"] == known.get("persistence", facts)["verdict"]
    assert bool(facts["criteria"]) == (name in pp.models.NAMES[:5])
    if "lyapunov" in known:
        np.testing.assert_allclose(
            facts["attractors"][0]["spectrum"]["exponents"],
            known["lyapunov"]["spectrum"],
            atol=0.02,
        )


def test_sweeps_of_one_and_two_parameters(run_here):
    code, out, error = run_here("sweep", "rosenzweig_macarthur", "K=0.3:4:40", "--json")
    assert code == 0, error
    assert [b["value"] for b in json.loads(out)["bifurcations"]] == pytest.approx([2 / 3, 7 / 3])
    assert pp.load(json.loads(out)["files"][2]).bifurcations[1].criticality == "supercritical"
    code, out, error = run_here(
        "sweep", "rosenzweig_macarthur", "K=0.3:4:9", "m=0.1:0.4:7", "--json"
    )
    assert code == 0 and np.shape(json.loads(out)["kind"]) == (9, 7), error


def test_fit_minds_bad_cells_only_in_the_columns_that_it_uses(run_here, tmp_path):
    series = lynx_hare()
    rows = "".join(f"{t:g},{a},{b},{t / 7}\n" for t, (a, b) in zip(series.t, series.y))
    (tmp_path / "a.csv").write_text(f"Year,prey,predator,snow\n{rows}1921,NA,NA,not yet\n")
    code, out, error = run_here("fit", "lotka_volterra", "a.csv", "--json")
    assert code == 0 and json.loads(out)["sum_of_squares"] == pytest.approx(1.97968484), error
    code, _, error = run_here("fit", "lotka_volterra", "a.csv", "--observe", "prey=snow")
    assert code == 2 and "'not yet' is not a number" in error


def test_fit_writes_a_model_file_and_keeps_text_as_text(run_here, tmp_path):
    series = lynx_hare()
    rows = "".join(f"{t:g};{a};{b}\n" for t, (a, b) in zip(series.t, series.y))
    (tmp_path / "=pelts.csv").write_text(f"Year;=1+1;Predator\n{rows}")
    code, out, error = run_here(
        "fit",
        "lotka_volterra",
        "=pelts.csv",
        "--observe",
        "prey==1+1",
        "--observe",
        "predator=Predator",
        "--profile",
        "--json",
    )
    facts = json.loads(out)
    assert code == 0 and facts["sum_of_squares"] == pytest.approx(1.97968484), error
    assert facts["profile"]["alpha"][0] < facts["params"]["alpha"] < facts["profile"]["alpha"][1]
    assert dict(pp.load_model(facts["files"][2]).params) == facts["params"]
    pp.save(pp.read_series("=pelts.csv"), "copy.csv")
    assert ",'=1+1," in (tmp_path / "copy.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sweep lotka_volterra alpha=1", "LOW:HIGH"),
        ("sweep lotka_volterra alfa=1:2", "'alpha'"),
        ("sweep lotka_volterra alpha=1:1", "different"),
        ("sweep lotka_volterra alpha=1:2 beta=1:2 gamma=1:2", "one parameter"),
        ("analyze none.toml", "no such file"),
        ("fit lotka_volterra none.csv", "no such file"),
        ("check-device --device abacus", "no device"),
    ],
)
def test_bad_input_exits_2_with_one_message(run_here, arguments, cause):
    code, out, error = run_here(*arguments.split())
    assert code == 2 and not out and cause in error and error.count("\n") == 1


@pytest.mark.slow
def test_the_figures_of_a_paper(tmp_path):
    from typer.testing import CliRunner

    from jaxpp.cli.main import app

    def facts(*words):
        done = CliRunner().invoke(
            app, [*words, "--out", str(tmp_path), "--json"], catch_exceptions=False
        )
        return json.loads(done.stdout)

    found = facts(
        "bifurcations",
        "rosenzweig_macarthur",
        "K=2:3",
        "m=0.19:0.21",
        "--format",
        "svg",
        "--label",
        "K=capacity",
    )
    assert [one["attractors"].split()[0] for one in found["regions"]] == ["equilibrium", "cycle"]
    figures = [Path(name) for name in found["files"] if name.endswith(".svg")]
    assert len(figures) == 2 and all(
        ">capacity</text>" in path.read_text("utf-8") for path in figures
    )
    [hopf] = facts("bifurcations", "rosenzweig_macarthur", "K=2:3")["bifurcations"]
    assert hopf["value"] == pytest.approx(7 / 3)
    found = facts("portrait", "rosenzweig_macarthur", "--window", "prey=0:5")
    assert [cycle["stable"] for cycle in found["cycles"]] == [True]
    assert pp.load(found["files"][0]).window[0].tolist() == [0, 5]
    for words in (
        ["K=2"],
        ["K=2:3", "--kinds", "hopf"],
        ["K=2:3", "--width", "wide"],
        ["K=2:3", "K=1:2"],
    ):
        with pytest.raises(pp.JaxppError):
            facts("bifurcations", "rosenzweig_macarthur", *words)
