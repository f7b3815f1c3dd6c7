"""The manual as plain files: its examples print what it shows, and its links lead somewhere."""

import re

import pytest

import jaxpp as pp
from manual import outputs, pages
from manual.pages import PAGES, ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"  # which `test_packaging` follows, from a wheel


def read(page):
    return page.read_text(encoding="utf-8")


def each_with(*languages, but=None):
    found = [
        page
        for page in PAGES
        if page != but and any(e.source.language in languages for e in pages.examples(read(page)))
    ]
    return pytest.mark.parametrize("page", found, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.mark.slow
@each_with("python", "sh", but=TUTORIAL)
def test_examples_print_what_the_page_shows(page, tmp_path):
    assert not outputs.stale(page, outputs.run(page, tmp_path))
    drawn = [link.rpartition("/")[2] for link in pages.links(read(page)) if "pictures/" in link]
    assert page == ROOT / "README.md" or all(any(tmp_path.rglob(name)) for name in drawn)


@pytest.mark.parametrize(
    ("printed", "is_alike"),
    [
        ("x1  1.001  hopf 3e-12", True),
        ("x1  1.02  hopf 0", False),
        ("x2  1  hopf 0", False),
        ("x1  1  fold 0", False),
        ("x1  1  hopf", False),
    ],
)
def test_an_output_may_differ_only_by_rounding(printed, is_alike):
    assert outputs.are_alike("x1 1 hopf 0", printed) == is_alike


@each_with("toml")
def test_model_file_examples(page, tmp_path):
    blocks = [example.source for example in pages.examples(read(page))]
    for block in (one for one in blocks if one.language == "csv"):
        name, _, rows = block.text.partition("\n")
        (tmp_path / name.removeprefix("# ")).write_text(rows, encoding="utf-8")
    for block in (one for one in blocks if one.language == "toml"):
        (tmp_path / "model.toml").write_text(block.text, encoding="utf-8")
        assert pp.load_model(tmp_path / "model.toml").species


def test_links_lead_to_a_file_and_a_heading():
    for page in PAGES:
        for link in (link for link in pages.links(read(page)) if not link.startswith("https:")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            assert not anchor or anchor in pages.anchors(read(target)), (page, link)


def test_every_picture_is_shown_and_small():
    shown = {(page.parent / link).resolve() for page in PAGES for link in pages.links(read(page))}
    for picture in (ROOT / "docs").rglob("*.png"):
        assert picture.resolve() in shown and picture.stat().st_size < 100_000, picture


def test_the_gallery_has_every_built_in_model():
    shown = re.findall(
        r"^model = pp\.models\.(\w+)", read(ROOT / "docs/reference/gallery.md"), re.M
    )
    assert sorted(shown) == sorted(pp.models.__all__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {pp.__version__}\n" in read(ROOT / "CITATION.cff")
