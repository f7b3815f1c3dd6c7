"""Figures and tables for a paper."""

import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.mathtext import MathTextParser

import jaxpp as pp
from tests.support import DATA, written

MODEL = pp.models.rosenzweig_macarthur
DIAGRAM = DATA / "formats" / "1" / "bazykin_diagram.json"


def test_text_stays_text_in_pdf_and_svg(tmp_path):
    matplotlib.rcParams["pdf.fonttype"] = 3  # the default, which some libraries change on import
    figure = pp.plot(pp.load(DIAGRAM), width="column", labels={"alpha": r"handling $\alpha$"})
    figure.savefig(tmp_path / "a.pdf")
    figure.savefig(tmp_path / "a.svg")
    pdf, svg = (tmp_path / "a.pdf").read_bytes(), (tmp_path / "a.svg").read_text("utf-8")
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and ">BT</text>" in svg
    assert matplotlib.rcParams["pdf.fonttype"] == 3
    assert figure.axes[0].get_xlabel() == r"handling $\alpha$" and figure.get_figwidth() == 3.35
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


@pytest.mark.parametrize("width", [None, "column"])
def test_every_point_and_region_is_labelled_and_no_labels_overlap(width):
    found = pp.load(DIAGRAM)
    figure = pp.plot(found, width=width, inset={"alpha": (0.885, 0.905), "delta": (0.0034, 0.0045)})
    figure.canvas.draw()
    texts = [text for ax in (figure.axes[0], *figure.axes[0].child_axes) for text in ax.texts]
    wanted = {"BT", "CP", "GH", *(str(region.number) for region in found.regions)}
    assert wanted <= {text.get_text() for text in texts}
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"width": "half"}, "column"),
        ({"width": 85}, "inches"),
        ({"labels": {"alpha": "$\frac{$"}}, "raw string"),
        ({"inset": {"beta": (0, 1)}}, "axis of the inset"),
        ({"window": {"delta": (0, 1)}, "log": True}, "above 0"),
        ({"kind": "regions", "only": [99]}, "numbers from 1"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(pp.JaxppError, match=words):
        pp.plot(pp.load(DIAGRAM), **options)


def test_the_table_of_equilibria(tmp_path):
    found = pp.equilibria(written(params={"K": 4}, kind="1 - kind/K - y", y="kind - 1"))
    frame = found.to_pandas()
    assert frame["kind_"].tolist() == ["saddle", "saddle", "stable focus"]
    np.testing.assert_allclose(
        frame.iloc[:, -4:], [[1, 0, 0, -1], [-1, -4, 0, 3], [-0.25, -1, 0.75, 0]], atol=1e-12
    )
    again = pd.read_csv(found.to_csv(tmp_path / "table.csv"))
    assert again["eigenvalue 1, imaginary"][2] == pytest.approx(np.sqrt(0.75 - 1 / 64))
    rows = found.to_latex(columns=["y", "kind_", "eigenvalue 2"], digits=2).splitlines()
    assert rows[2] == r"$y$ & kind\_ & eigenvalue 2 \\"
    assert rows[-3] == r"$0.75$ & stable focus & $-0.12 - 0.86\,i$ \\"


def test_the_tables_of_a_diagram(tmp_path):
    found = pp.load(DIAGRAM)
    frame = found.to_pandas()
    np.testing.assert_array_equal(
        frame[frame["curve"] == 1][["alpha", "delta"]], found.curves[1].values
    )
    assert r"$\alpha$ & $\delta$" in found.to_latex(
        "points"
    ) and r"\times 10^{-5}" in found.to_latex("points")
    assert len(pd.read_csv(found.to_csv(tmp_path / "regions.csv", "regions"))) == len(found.regions)
    assert str(pp.load(pp.save(found, tmp_path / "whole.csv"))) == str(found)


@pytest.mark.parametrize(
    ("formula", "typeset"),
    [
        ("alpha*x/(1 + K_2*x)*2", r"\frac{\alpha\,x}{1 + K_{2}\,x} \cdot 2"),
        ("1/3 - (x - alpha)", r"\frac{1}{3} - \left(x - \alpha\right)"),
        ("-x^2*(-alpha)", r"-{x}^{2}\,\left(-\alpha\right)"),
        (
            "(x^2)^alpha + 2e-5^x",
            r"{\left({x}^{2}\right)}^{\alpha} + {\left(2 \times 10^{-5}\right)}^{x}",
        ),
        ("sqrt(x)*sin(2*pi*t)", r"\sqrt{x}\,\sin\left(2\,\pi\,t\right)"),
        ("(x > 1)*half_life", r"\left[x > 1\right]\,\mathrm{half\_life}"),
        ("-(x + 1)/alpha", r"-\frac{x + 1}{\alpha}"),
    ],
)
def test_formulas_are_typeset_as_they_were_written(formula, typeset):
    model = written("derivatives", {"alpha": 1, "K_2": 1, "half_life": 1}, x=formula)
    assert model.latex().splitlines()[1] == rf"\frac{{d\,x}}{{dt}} &= {typeset}"


@pytest.mark.slow
def test_every_model_is_typeset():
    files = [
        path
        for folder in ("published", "structured", "events", "noise")
        for path in (DATA / folder).glob("*.toml")
    ]
    for model in [*map(pp.models.get, pp.models.NAMES), *map(pp.load_model, files)]:
        for line in model.latex().splitlines()[1:-1]:
            MathTextParser("path").parse("$" + line.replace("&", "").removesuffix(r"\\") + "$")
        assert model._repr_markdown_().startswith("$$")


def test_a_clouds_overview_shows_its_starts_and_paths():
    cloud = pp.cloud([0.5, 0.5], [2, 2], n=100)
    run = pp.simulate(MODEL, cloud, np.linspace(0, 300, 301), params={"K": 0.5})
    ax = pp.plot(run).axes[-1]
    [starts] = [line for line in ax.lines if line.get_label() == "starts"]
    np.testing.assert_allclose(starts.get_xydata(), run.y[:, 0])
    assert ax.get_yscale() == "linear" and len(ax.lines) > 20


def test_long_tick_labels_do_not_overlap_in_a_column():
    run = pp.simulate(pp.models.lotka_volterra, t=np.linspace(0.19, 0.21), t0=0.19)
    figure = pp.plot(run, "time", width="column")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) >= 3
    assert all(left.x1 + 3 < right.x0 for left, right in itertools.pairwise(boxes))
