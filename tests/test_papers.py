import pytest

from experiments import claims
from experiments.runner import PAPERS
from tests.support import ROOT, python

FIGURES = dict(zip(PAPERS, (9, 5, 4, 8, 3)))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    done = python("-m", "experiments", "--out", folder, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_figures_are_drawn_and_the_docs_table_is_what_is_computed(out, paper):
    assert (out / paper / "claims.md").read_text(encoding="utf-8") == claims.in_page(paper)
    for name in ["condition", *(f"figure{i + 1}" for i in range(FIGURES[paper]))]:
        assert all(
            (out / paper / f"{name}.{suffix}").stat().st_size > 5000 for suffix in ("png", "pdf")
        )
        assert list((out / paper).glob(f"{name}-*"))
