"""Nguyen, Ta and Ta: a predator and two prey with time-dependent coefficients."""

from collections.abc import Iterator

import numpy as np

import jaxpp as pp
from experiments import album as layout
from experiments.album import Album
from experiments.claims import Claim, show

MODEL = pp.models.nonautonomous_two_prey
CLOUD = "uniform sampling of the paper's box, seed 0."


def cloud_run(name: str, saves: int = 2) -> pp.Simulation:
    model = MODEL.scenario(name)
    low, high = model.example.box
    y0 = pp.cloud([low] * 3, [high] * 3, n=model.example.members)
    return pp.simulate(model, y0, model.example.t_end * np.linspace(0, 1, saves) ** 2)


def figures(album: Album) -> None:
    run = cloud_run("permanence")
    album.add(
        "figure1",
        layout.single(run, "cloud", three=True),
        "Figure 1: the end states differ only in x1, which is dying out",
        CLOUD,
        {"run": run},
        preview=True,
    )
    run = cloud_run("extinction", 200)
    figure = layout.sheet(10, 4)
    for ax, log in zip(figure.subplots(1, 2), (False, True)):
        pp.plot(run, "time", ax=ax, log=log)
    album.add(
        "figure2", figure, "Figure 2: the predator x3 dies out, and so does x1", CLOUD, {"run": run}
    )
    run = cloud_run("stability", 300)
    album.add(
        "figure3",
        layout.single(run, "phase", three=True, members=150, log=False),
        "Figure 3: 150 solutions approach one point",
        CLOUD,
        {"run": run},
    )

    # The coefficients converge, so the limit system's three invasion rates decide permanence.
    grid = pp.grid(b11=np.linspace(2, 14, 96), b22=np.linspace(2, 14, 96))
    faces = (1 - np.eye(3))[:, None, None] * [1.0, 0.9, 1.1]
    rates = pp.invasion_rates(MODEL.scenario("certified_limit"), faces, 50, grid, transient=150)
    least = np.min([rates.rates[i, ..., i] for i in range(3)], axis=0)
    margin = pp.criteria(MODEL.scenario("certified"), grid)["corollary_3_3"].margin
    ax = layout.sheet(9, 5).add_subplot(xlabel="b11", ylabel="b22")
    ax.contourf(*grid.values(), least, [-np.inf, 0, np.inf], colors=["#f2cfb3", "#b3d5e8"])
    for label, tint in (("permanent", "#b3d5e8"), ("not permanent", "#f2cfb3")):
        ax.fill([], [], color=tint, label=label)
    ax.plot(9, 9, "o", color="#D55E00", label="scenario certified")
    layout.hatch(ax, grid, margin > 0, "Corollary 3.3 applies")
    ours = "a1 = a2 = 18; the other coefficients are those of Figure 1."
    album.add(
        "condition",
        ax.figure,
        "The paper's condition, and where the system is permanent",
        ours,
        {"least_rate": least, "margin": margin},
        preview=True,
    )


def claims() -> Iterator[Claim]:
    box = pp.criteria(MODEL)["corollary_3_3"]
    yield Claim(
        "Figure 1's values meet Theorem 3.2",
        f"M = {show(box.values['M'])}, m = {show(box.values['m'])}",
        box.holds,
    )
    run, verdict = cloud_run("permanence"), pp.persistence(MODEL)
    x1, x2, x3 = run.y[:, -1].T
    rate = min(s.invasion_rates.get("x1", 0) for s in verdict.boundary)
    text = (
        f"at t = 100, x1 ≤ {x1.max():.1e}, x2 = {x2.mean():.6f} and x3 = {x3.mean():.6f}; x1 "
        f"invades x2 and x3 at {rate:.5f}"
    )
    yield Claim("Figure 1's system is permanent", text, verdict.verdict == "permanent")
    repaired = pp.persistence(MODEL.scenario("permanence_repaired")).verdict
    yield Claim(
        "(ours) It is with b12 = 3 - 1/(1 + t²)",
        repaired,
        repaired == "permanent",
        "nothing in the text favours this change over others",
    )
    box, ends = (
        pp.criteria(MODEL.scenario("certified"))["corollary_3_3"],
        cloud_run("certified").y[:, -1],
    )
    inside = ((box.values["m"] <= ends) & (ends <= box.values["M"])).all(1).sum()
    yield Claim(
        "(ours) Corollary 3.3 applies to `certified`",
        f"m = {show(box.values['m'])}; {inside} of 5000 members end in the box",
        box.holds and inside == 5000,
    )
    loss, run = pp.criteria(MODEL.scenario("extinction"))["theorem_3_4"], cloud_run("extinction")
    yield Claim(
        "Figure 2's values meet Theorem 3.4", f"M3 = {show(loss.values['M'][2])}", loss.holds
    )
    yield Claim(
        "Figure 2: x3 dies out",
        f"at t = 30, x3 ≤ {run.y[:, -1, 2].max():.0e} and x1 ≤ {run.y[:, -1, 0].max():.0e}",
        (run.fate[:, 2] == pp.Fate.DYING).all(),
        "x1 dies out too",
    )
    model = MODEL.scenario("stability")
    points, stable = (
        [e for e in pp.equilibria(model) if (e.y > 0).all()],
        pp.criteria(model)["theorem_4_2"],
    )
    yield Claim(
        "Figure 3: one stationary solution",
        f"{len(points)} positive, at {show(points[0].y)}",
        len(points) == 1,
        "the others lie on the boundary",
    )
    yield Claim(
        "Figure 3's values meet Theorem 4.2",
        f"left sides of (4.1): {show(stable.values['lines'])}",
        stable.holds,
    )
    gap = abs(cloud_run("stability").y[:, -1] / points[0].y - 1).max()
    yield Claim("Figure 3: all solutions approach it", f"within {gap:.1%} at t = 15", gap < 0.02)
    other = pp.criteria(model, {"sigma1": 0.55})
    text = (
        "with sigma1 = 0.55, the third lines are "
        f"{show(other['remark_4_3_printed'].values['lines'][2], 4)} and "
        f"{show(other['theorem_4_2'].values['lines'][2], 4)}"
    )
    yield Claim(
        "Remark 4.3: (4.4) implies (4.1)",
        text,
        other["theorem_4_2"].holds or not other["remark_4_3_printed"].holds,
        "no false conclusion from it is known",
    )
