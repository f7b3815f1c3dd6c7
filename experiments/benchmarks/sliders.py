"""The time from a slider's move to its picture, in Chromium. It also draws the manual's picture."""

import sys

import numpy as np

from experiments import browsing

MOVES = 100
MODELS = {
    "rosenzweig_macarthur": "K",
    "hastings_powell": "b1",
    "nicholson_bailey": None,
    "wangersky_cunningham": None,
}
# From the input event to the frame after the one in which the canvas was drawn.
_MOVE = """async ([name, share]) => {
  const handle = document.querySelector("[type=range]" + (name ? `[aria-label="${name}"]` : ""));
  const pictures = document.querySelector("[data-shown]");
  const drawn = new Promise((done) => {
    const watch = new MutationObserver(() => (watch.disconnect(), done()));
    watch.observe(pictures, { attributeFilter: ["data-shown"] });
  });
  const start = performance.now();
  handle.value = +handle.min + share * (handle.max - handle.min);
  handle.dispatchEvent(new Event("input"));
  await drawn;
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - start;
}"""


def main() -> None:
    print(
        f"\n{MOVES} moves over a slider's whole range, from the first picture on; 1000 members.\n"
    )
    print(f"| model | median, ms | 90%, ms | slowest, ms |\n{'|---' * 4}|")
    for model, name in MODELS.items():
        with browsing.served(model) as address, browsing.opened(address) as page:
            shares = np.random.default_rng(0).permutation(np.linspace(0, 1, MOVES))
            waits = [page.evaluate(_MOVE, [name, share]) for share in shares]
        cells = " | ".join(f"{wait:.0f}" for wait in np.quantile(waits, [0.5, 0.9, 1]))
        print(f"| `{model}` | {cells} |", flush=True)


def picture(path: str) -> None:
    with (
        browsing.served("rosenzweig_macarthur") as address,
        browsing.opened(address, height=640) as page,
    ):
        page.locator(".portrait canvas").click(position={"x": 150, "y": 190})
        page.locator("tr.end").nth(1).wait_for()
        page.locator("tr.equilibrium").first.wait_for()
        page.screenshot(path=path)


if __name__ == "__main__":
    picture(sys.argv[1])
