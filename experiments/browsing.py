"""`jaxpp explore` in a real browser, for its test, its benchmark and its picture."""

import contextlib
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]


@contextlib.contextmanager
def served(*arguments: Any) -> Iterator[str]:
    """The address of the page."""
    command = [sys.executable, "-m", "jaxpp", "explore", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout is not None
            if not (found := re.search(r"http://\S+", server.stdout.readline())):
                raise RuntimeError("jaxpp explore did not start.")
            yield found[0]
        finally:
            server.terminate()


@contextlib.contextmanager
def opened(address: str, width: int = 1250, height: int = 700) -> Iterator[Any]:
    """Playwright's page in the system's Chromium, once the first picture is there."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(120_000)
        page.goto(address)
        settled(page)
        yield page


def settled(page: Any) -> None:
    """Wait until the pictures are those of the sliders' values."""
    page.locator("[data-shown]:not(.stale)").wait_for()
