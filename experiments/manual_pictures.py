"""The diagram and the portrait in the manual: `python -m experiments.manual_pictures`."""

from pathlib import Path

import jaxpp as pp

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"


def main() -> None:
    spans = {"alpha": (0.3, 1.1), "delta": (2e-4, 0.5)}
    found = pp.bifurcation_curves(pp.load_model(HERE / "bazykin.toml"), spans)
    labels = {"alpha": r"$\alpha$", "delta": r"$\delta$"}
    inset = {"alpha": (0.885, 0.905), "delta": (0.0034, 0.0045)}
    figure = pp.plot(found, "regions", only=[2, 3, 4, 9], labels=labels, inset=inset)
    figure.savefig(DOCS / "bifurcations.png", dpi=90)
    allee = pp.Model(
        lambda t, x, p: ((x[0] - 0.5) * (1 - x[0]) - x[1], x[0] - 0.742),
        species=["prey", "predator"],
    )
    pp.plot(pp.portrait(allee, window={"prey": (0.3, 1.1)})).savefig(DOCS / "portrait.png", dpi=100)


if __name__ == "__main__":
    main()
