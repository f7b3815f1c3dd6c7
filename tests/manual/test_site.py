"""The built site, in a real browser. `make test-site` builds it first."""

import json
import re
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import pytest

from manual import public, reference
from manual.site import BUILD, SITE
from tests.support import in_chromium

pytestmark = [pytest.mark.slow, pytest.mark.site]


class Links(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.ids.add(given.get("id"))
        if target := given.get("href") or given.get("src"):
            (self.links if tag == "a" else self.loads).append(target)


@pytest.fixture(scope="module")
def built():
    found = {path.resolve(): Links(path) for path in SITE.rglob("*.html")}
    assert len(found) > 50
    return found


def test_every_link_leads_somewhere_and_nothing_is_loaded_from_outside(built):
    for path, page in built.items():
        assert not [target for target in page.loads if urlsplit(target).netloc], path
        for link in (urlsplit(one) for one in page.links + page.loads if not urlsplit(one).scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            assert target.exists(), (path, link)
            assert not link.fragment or unquote(link.fragment) in built[target].ids, (path, link)


def test_every_public_name_has_an_entry_that_the_index_links_to(built):
    links = built[(SITE / "docs/reference/api.html").resolve()].links
    assert set(map(reference.full_name, public.objects())) <= {urlsplit(a).fragment for a in links}


def test_every_cell_that_plots_shows_its_picture():
    paths = list((BUILD / "site-source" / "notebooks").glob("*.ipynb"))
    assert paths
    for path in paths:
        assert "_images/" in (SITE / "notebooks" / f"{path.stem}.html").read_text("utf-8"), path
        cells = [cell for cell in json.loads(path.read_text())["cells"] if "outputs" in cell]
        for cell in (cell for cell in cells if "pp.plot(" in "".join(cell["source"])):
            assert "image/png" in str(cell["outputs"]), cell["source"]
        assert path.stem != "1_cloud" or "<progress" in str(cells)


def test_search_finds_a_guide_and_a_nested_result(tmp_path):
    page = in_chromium(f"{(SITE / 'search.html').as_uri()}?q=separatrix", tmp_path, wait=10_000)
    found = re.findall(r'<li class="kind-\w+"><a href="([^"]+)"', page)
    assert any("guides/portraits" in link for link in found)
    assert any(link.endswith("#jaxpp.Separatrix") for link in found)


@pytest.mark.parametrize("name", ["docs/tutorial", "notebooks/12_a_papers_figures"])
def test_equations_are_typeset(name, tmp_path):
    page = in_chromium((SITE / f"{name}.html").as_uri(), tmp_path)
    assert "<mfrac>" in page and "\\frac" not in page
