"""Baek and Kim (2014): a predator-prey system with mixed functional responses."""

from collections.abc import Iterator

import numpy as np

import jaxpp as pp
from experiments import album as layout
from experiments.album import Album
from experiments.claims import Claim, show

MODEL = pp.models.mixed_two_prey
TITLES = ("x1 is lost", "a stable interior equilibrium", "a stable cycle", "all three persist")


def figures(album: Album) -> None:
    for number, (name, title) in enumerate(zip(MODEL.scenarios, TITLES), 1):
        model = MODEL.scenario(name)
        run = pp.simulate(model, t=np.linspace(0, model.example.t_end, 4001))
        album.add(
            f"figure{number}",
            layout.orbit_and_series(run),
            f"Figure {number}: {title}",
            "the time span.",
            {"run": run},
            preview=number == 3,
        )
    layout.condition_against_truth(
        album,
        MODEL.scenario("fig4_persistence"),
        "theorem_7",
        "Theorem 7, corrected: E6 is stable",
        "the plane; the other values and the start are those of Figure 4.",
        d=(0.05, 0.55),
        c=(0.1, 1.6),
    )


def claims() -> Iterator[Claim]:
    one, two, three, four = map(MODEL.scenario, MODEL.scenarios)
    criteria = pp.criteria(one)
    E5, quoted = (criteria[name].values["y"] for name in ("theorem_3", "theorem_3_printed"))
    yield Claim(
        "Example 6: E5 = (0, 0.4516, 0.5609)",
        f"{show(E5, 4)}; the printed (13) gives {show(quoted, 4)}",
        np.allclose(E5, quoted, atol=1e-4),
        "likely a misprint: (13) lacks a factor e2",
    )
    label = pp.regimes(one, {}).labels()
    yield Claim(
        "Figure 1: E5 is stable, and x1 is lost",
        str(label),
        criteria["theorem_5_4"].holds and label == "x2, y: equilibrium",
    )
    for model, list_, y in (
        (two, 27, (0.667992, 0.603106, 0.193787)),
        (three, 28, (0.171044, 0.567449, 0.265103)),
    ):
        point = layout.interior(model)
        yield Claim(
            f"Example 8, ({list_}): E6 = {show(y, 6)}",
            show(point.y, 6),
            np.allclose(point.y, y, atol=1e-6),
        )
        yield Claim(
            f"Figure {list_ - 25}: E6 is {'stable' if model is two else 'unstable'}",
            f"eigenvalues {show(point.eigenvalues, 4)}",
            point.stable == (model is two),
        )
    cycle = pp.limit_cycle(three)
    yield Claim(
        "Figure 3: a stable cycle",
        f"period {cycle.period:.5f}, largest other multiplier {abs(cycle.multipliers[1]):.3g}",
        cycle.stable,
    )
    theorem = pp.criteria(three)["theorem_11"]
    yield Claim(
        "(ours) Theorem 11 applies to Figure 3",
        f"I2 = {show(theorem.values['I2'], 6)}; {pp.persistence(three).verdict}",
        theorem.holds,
    )
    theorem = pp.criteria(four)["theorem_9"]
    yield Claim(
        "Example 10: Theorem 9 applies",
        f"L1 = {show(theorem.values['L1'])}, L2 = {show(theorem.values['L2'])}",
        theorem.holds,
    )
    verdict = pp.persistence(four).verdict
    yield Claim(
        "Figure 4: the three species coexist",
        f"{verdict}; a {layout.interior(four).kind} at {show(layout.interior(four).y, 4)}",
        verdict == "permanent",
    )
    count = len(
        pp.equilibria(
            MODEL,
            params=dict(zip(MODEL.params, (1.1, 1.3, 1, 0.22, 1.2, 0.23, 0.65, 1.1, 0.16, 0.74))),
        )
    )
    yield Claim(
        "There are at most seven equilibria",
        f"{count} at (1.1, 1.3, 1, 0.22, 1.2, 0.23, 0.65, 1.1, 0.16, 0.74)",
        count <= 7,
    )
    [entry] = [
        b
        for b in pp.continuation(one, "beta", (0.5, 3), cycles=False).bifurcations
        if b.invader == "x1"
    ]
    yield Claim(
        "β bears on the loss of x1",
        f"x1 invades E5 above β = {entry.value:.5f} (Figure 1's values)",
        entry.kind == "transcritical",
    )
