"""Madhusudanan and Vijaya: two prey and a predator, with one prey harvested."""

from collections.abc import Iterator

import numpy as np

import jaxpp as pp
from experiments import album as layout
from experiments.album import Album
from experiments.claims import Claim, show

MODEL = pp.models.harvested_two_prey
FIGURES = (
    ("fig1_low_harvest", "time", "H = 0.75"),
    ("fig2_mid_harvest", "time", "H = 1"),
    ("fig3_critical_harvest", "time", "H = 3"),
    ("fig4_5_stable_spiral", "time", "e = 0.7"),
    ("fig4_5_stable_spiral", "phase", "e = 0.7"),
    ("fig6_low_conversion", "time", "λ1 = 0.09"),
    ("fig7_8_high_conversion", "time", "λ1 = 0.15"),
    ("fig7_8_high_conversion", "phase", "λ1 = 0.15"),
)


def figures(album: Album) -> None:
    for number, (name, kind, title) in enumerate(FIGURES, 1):
        run = pp.simulate(MODEL.scenario(name), t=np.linspace(0, 200, 4001))
        figure = layout.single(run, kind, three=kind == "phase", log=False)
        album.add(
            f"figure{number}",
            figure,
            f"Figure {number}: {title}",
            "the start (10, 10, 5), and t up to 200.",
            {"run": run},
            preview=number == 1,
        )
    layout.condition_against_truth(
        album,
        MODEL,
        "theorem_12",
        "Theorem 12, corrected:\nE6 attracts every orbit",
        "the plane and the start (10, 10, 5); the other values are those of Figure 1.",
        H=(0, 3.3),
        e=(0.1, 2.3),
    )


def claims() -> Iterator[Claim]:
    low, mid, critical, spiral, weak, strong = map(MODEL.scenario, MODEL.scenarios)
    for number, model in enumerate((low, mid), 1):
        verdict, regime = pp.persistence(model).verdict, pp.regimes(model, {}).labels()
        yield Claim(
            f"Figure {number}: the predator dies out",
            f"{verdict}; {regime}",
            verdict != "permanent",
            "z ≈ 2 may have looked like 0 on an axis that reaches 30",
        )
    end = pp.simulate(low, t=np.linspace(2000, 3000, 5001)).y.mean(0)
    yield Claim(
        "Figure 1: the first prey ends low and the second high",
        f"means {show(end, 2)}",
        end[0] < end[1] / 2,
    )
    lost = pp.regimes(critical, {"H": 3.5}).labels()
    yield Claim(
        "Figure 3: a harvest above r removes x and z",
        f"{pp.persistence(critical).verdict} at H = r = 3; at H = 3.5, {lost}",
        lost == "y: equilibrium",
        "at H = r, x falls only like 1/t",
    )
    reached = pp.basins(spiral, pp.cloud([0.1] * 3, [50] * 3, n=100))
    text = (
        f"{layout.interior(spiral).kind} at {show(layout.interior(spiral).y)}, reached by "
        f"{reached.fractions[0]:.0%} of 100 starts"
    )
    yield Claim(
        "Figures 4 and 5: a globally stable spiral",
        text,
        layout.interior(spiral).stable and reached.fractions[0] == 1,
        "by simulation, since Theorem 12 does not apply",
    )
    before, cycle = layout.interior(weak).y, pp.limit_cycle(strong)
    after = cycle.y[:-1].mean(0)
    for i, (text, sign) in enumerate(
        (("lowers the first prey", -1), ("raises the second prey", 1), ("raises the predator", 1))
    ):
        remark = f"its peak rises to {cycle.y[:, 2].max():.2f}" if i == 2 else ""
        yield Claim(
            f"Figures 6 and 7: a larger λ1 {text}",
            f"mean from {before[i]:.4f} to {after[i]:.4f}",
            sign * (after[i] - before[i]) > 0,
            remark,
        )
    for model, name, span in (
        (low, "H", (0.1, 2)),
        (spiral, "e", (0.3, 1)),
        (weak, "lambda1", (0.05, 0.2)),
    ):
        [hopf] = [
            b
            for b in pp.continuation(model, name, span, cycles=False).bifurcations
            if b.kind == "hopf" and len(b.residents) == 3
        ]
        yield Claim(
            f"{name} switches between a cycle and a stable spiral",
            f"{hopf.criticality} Hopf point at {hopf.value:.6f}",
            hopf.criticality == "supercritical",
        )
    points = pp.equilibria(low)
    yield Claim(
        "E0 and E1 are unstable",
        f"each has the eigenvalue {show(points[0].eigenvalues[0])}",
        not (points[0].stable or points[1].stable),
    )
    yield Claim(
        "There are seven equilibria",
        f"{len(points)} for Figure 1, {len(pp.equilibria(critical))} for Figure 3",
        len(points) == 7,
        "the seven are the possible types",
    )
    yield Claim(
        "Theorem 10: E4 attracts its whole plane",
        (
            "for Figure 1 the plane has a cycle of period "
            f"{pp.limit_cycle(low, [10, 0, 5]).period:.4f}"
        ),
        pp.criteria(low)["theorem_10"].holds,
    )
