"""`jaxpp explore` in Chromium."""

import http.client
from urllib.parse import urlsplit

import numpy as np
import pytest

import jaxpp as pp
from experiments import browsing

pytestmark = [pytest.mark.slow, pytest.mark.site]
POND = """
name = "<img src=x onerror=alert(1)>"
[parameters]
K = 2
m = 0.2
[growth]
prey = "1 - prey/K - hunter/(1 + prey)"
hunter = "0.5*prey/(1 + prey) - m"
[initial]
prey = 1
hunter = 1
"""


@pytest.fixture(scope="module")
def pond(tmp_path_factory):
    (path := tmp_path_factory.mktemp("explore") / "pond.toml").write_text(POND)
    with browsing.served(path, "--time", 40) as address:
        yield path, address


def numbers(page, kind):
    browsing.settled(page)
    rows = page.locator(f"tr.{kind}").all()
    return np.array([list(map(float, row.locator("td").all_inner_texts())) for row in rows])


def agrees(page, path, **values):
    right = pp.simulate(pp.load_model(path), numbers(page, "start"), 40, values).y
    np.testing.assert_allclose(numbers(page, "end"), right, 2e-5)


def test_a_slider_a_click_and_a_file_that_is_broken_and_mended(pond):
    path, address = pond
    with browsing.opened(address) as page:
        errors = []
        page.on("pageerror", errors.append)
        assert page.locator("h1").inner_text() == "<img src=x onerror=alert(1)>"
        agrees(page, path)
        page.get_by_role("slider", name="K").press("End")
        page.get_by_role("slider", name="K").press("PageDown")
        K = float(page.get_by_label("value of K").input_value())
        assert 4 < K < 5
        page.locator(".portrait canvas").click(position={"x": 200, "y": 150})
        agrees(page, path, K=K)
        assert len(numbers(page, "start")) == 2
        page.locator("tr.equilibrium", has_text="unstable focus").wait_for()
        np.testing.assert_allclose(
            numbers(page, "equilibrium")[-1], [2 / 3, 5 / 3 * (1 - 2 / 3 / K)], 1e-5
        )

        before = numbers(page, "end")
        path.write_text(POND.replace("- m", "- mm"))
        page.get_by_role("alert").filter(has_text="mm").wait_for()
        assert (numbers(page, "end") == before).all()
        path.write_text(POND.replace("- m", "- 1.5*m"))
        page.locator(".problem.file").wait_for(state="hidden")
        page.locator("tr.equilibrium", has_text="1.5").wait_for()
        agrees(page, path, K=K)
        assert not errors


def test_in_a_narrow_window_by_keyboard_with_a_diagram_and_exports(pond, tmp_path):
    path, address = pond
    with browsing.opened(address, width=340) as page:
        for label, text in {"start across": "0.3", "start up": "2", "value of K": "7"}.items():
            page.get_by_label(label).fill(text)
            page.get_by_label(label).press("Enter")
        page.get_by_role("button", name="Add orbit").press("Enter")
        agrees(page, path, K=7)
        assert numbers(page, "start")[1].tolist() == [0.3, 2]
        page.get_by_role("button", name="Bifurcation diagram").press("Enter")
        page.get_by_role("slider", name="K").press("ArrowLeft")
        page.locator("pre.diagram", has_text="hopf").wait_for()
        mark, picture = (
            page.locator(f".diagram {part}").bounding_box() for part in (".mark", "img")
        )
        assert 0.8 < (mark["x"] - picture["x"]) / picture["width"] < 1
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
        page.get_by_role("button", name="Model file").press("Enter")
        (saved := tmp_path / "saved.toml").write_text(page.locator("pre.code:visible").inner_text())
        agrees(page, saved)
        with page.expect_download() as download:
            page.get_by_role("button", name="Figure").press("Enter")
        assert download.value.path().read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("target", "headers", "status"), [
    ("/", {}, 200),
    ("/", {"Host": "example.org"}, 403),
    ("/view.js", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}, 403),
    ("/socket", {"Origin": "http://example.org", "Upgrade": "websocket"}, 403),
    ("/server.py", {}, 404),
])  # fmt: skip
def test_other_sites_are_refused(pond, target, headers, status):
    address = urlsplit(pond[1])
    assert address.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    connection.request("GET", target, headers=headers)
    assert connection.getresponse().status == status
    connection.close()
