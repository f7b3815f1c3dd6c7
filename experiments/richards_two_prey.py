"""A predator with additional food, a logistic prey and a Richards prey."""

from collections.abc import Iterator

import numpy as np

import jaxpp as pp
from experiments import album as layout
from experiments.album import Album
from experiments.claims import Claim, show

MODEL = pp.models.richards_two_prey
BETAS = (0.5, 1, 1.5, 2)
START = "the start (0.5, 0.5, 0.5)"


def extremes(
    axes: list, model: pp.Model, name: str, values: np.ndarray
) -> dict[str, pp.OrbitDiagram]:
    diagrams = {
        section: pp.orbit_diagram(
            model, name, values, t=4000, transient=16_000, section=section, keep=2
        )
        for section in ("maxima", "minima")
    }
    for i, ax in enumerate(axes):
        for (section, diagram), tint in zip(diagrams.items(), ("#0072B2", "#D55E00")):
            ax.plot(values, diagram.points[:, 0, i], color=tint, lw=1.3, label=section)
        ax.set(xlabel=name, ylabel=model.species[i])
        ax.label_outer()
    return diagrams


def figures(album: Album) -> None:
    run = pp.simulate(
        MODEL.scenario("fig1_beta_2"), t=np.linspace(0, 80, 401), params={"beta": BETAS}
    )
    ax = layout.sheet(7, 4.2).add_subplot(xlabel="time", ylabel="N")
    ax.plot(run.t, 100 * run.y[..., 1].T, label=[f"β = {beta}" for beta in BETAS])
    ax.legend()
    album.add(
        "figure1",
        ax.figure,
        "Figure 1: Richards growth with r = 0.2 and K = 100",
        "the values of β, N(0) = 10, and t up to 80.",
        {"run": run},
    )
    runs = {
        f"β = {beta}": pp.simulate(MODEL, t=np.linspace(0, 2000, 8001), params={"beta": beta})
        for beta in BETAS
    }
    album.add(
        "figure2",
        layout.portraits(runs),
        "Figure 2: cycles round an unstable equilibrium",
        f"{START}, and t up to 2000.",
        dict(zip("abcd", runs.values())),
    )
    figure = layout.sheet(7, 7)
    data = extremes(figure.subplots(3, sharex=True), MODEL, "beta", np.linspace(0.01, 3, 384))
    figure.axes[0].legend()
    album.add(
        "figure3",
        figure,
        "Figure 3: the attractor against β",
        f"{START}, the range of β, and t from 16000 to 20000.",
        data,
        preview=True,
    )
    run = pp.simulate(
        MODEL.scenario("fig4_food"),
        [[0.5, 0.5, 0.5], [0.1, 0.9, 3]],
        2000 * np.linspace(0, 1, 2001) ** 2,
    )
    album.add(
        "figure4",
        layout.orbit_and_series(run),
        "Figure 4: additional food, α = 2 and ξ = 1",
        "the two starts, and t up to 2000.",
        {"run": run},
    )
    figure, data = layout.sheet(11, 6.5), {}
    for beta, axes in zip(BETAS, figure.subplots(3, 4, sharex=True, sharey="row").T):
        found = extremes(
            axes, MODEL.scenario("fig4_food").with_params(beta=beta), "xi", np.linspace(0, 1, 256)
        )
        data |= {f"beta{beta}-{section}": diagram for section, diagram in found.items()}
        axes[0].set_title(f"β = {beta}")
    figure.axes[0].legend()
    album.add(
        "figure5",
        figure,
        "Figure 5: the attractor against the quantity of food ξ",
        f"{START}, the range of ξ, and t from 16000 to 20000.",
        data,
    )
    layout.condition_against_truth(
        album,
        MODEL,
        "routh_hurwitz_printed",
        "Routh-Hurwitz test as\nprinted: E* is stable",
        f"the plane and {START}; the other values are those of Figure 2.",
        beta=(0.05, 2),
        d=(0.008, 0.046),
    )


def claims() -> Iterator[Claim]:
    betas = np.array(BETAS)
    N = 100 * pp.simulate(MODEL.scenario("fig1_beta_2"), t=20, params={"beta": betas}).y[:, 1]
    yield Claim(
        "Equation (1) solves the Richards equation",
        f"N(20) = {show(N, 4)} for β = 0.5, 1, 1.5, 2",
        np.allclose(N, pp.forms.richards_curve(20, 10, 0.2, 100, betas)),
    )
    yield Claim("Figure 1: a larger β reaches K sooner", "as above", (np.diff(N) > 0).all())
    models = [MODEL.with_params(beta=beta) for beta in BETAS]
    points, cycles = [layout.interior(m) for m in models], [pp.limit_cycle(m) for m in models]
    text = (
        f"leading real parts {show([e.eigenvalues[0].real for e in points], 3)}; stable cycles of "
        f"period {show([c.period for c in cycles])}"
    )
    yield Claim(
        "Figure 2: the equilibrium is stable at larger β",
        text,
        points[-1].stable,
        "it holds if the cycle round it is meant",
    )
    [hopf] = [
        b
        for b in pp.continuation(MODEL, "beta", (0.01, 3), cycles=False).bifurcations
        if b.kind == "hopf"
    ]
    yield Claim(
        "Figure 3: a stable cycle at larger β",
        f"{hopf.criticality} Hopf point at β = {hopf.value:.6f}",
        all(c.stable for c in cycles),
    )
    small = MODEL.scenario("fig3_beta_sweep")
    verdict, point = pp.persistence(small).verdict, layout.interior(small)
    yield Claim(
        "Figure 3: y dies out for β < 0.1",
        f"{verdict} at β = 0.05, with a {point.kind} at y = {point.y[1]:.5f}",
        verdict != "permanent",
        "y is small enough to look like 0",
    )
    peaks, means = ([reduce(c.y[:-1, 2]) for c in cycles] for reduce in (np.max, np.mean))
    yield Claim(
        "Figure 3: more predators at larger β",
        f"peaks {show(peaks, 3)}, means {show(means, 3)}",
        peaks[-1] > peaks[0],
        "for the peaks only",
    )
    food = MODEL.scenario("fig4_food")
    point = layout.interior(food)
    yield Claim(
        "Figure 4: stable at α = 2, ξ = 1", f"{point.kind} at {show(point.y)}", point.stable
    )
    found = [
        pp.continuation(food.with_params(beta=beta), "xi", (0, 1), cycles=False).bifurcations
        for beta in BETAS
    ]
    hopfs = [b.value for each in found for b in each if b.kind == "hopf"]
    yield Claim(
        "Figure 5: cycles give way to a steady state as ξ grows",
        f"Hopf points at ξ = {show(hopfs, 6)}",
        len(hopfs) == 4,
    )
    y = [layout.interior(food.with_params(beta=0.1, xi=xi)).y[1] for xi in (0, 1, 2)]
    yield Claim(
        "Additional food helps the prey",
        f"y = {show(y, 3)} for ξ = 0, 1, 2 at β = 0.1",
        (np.diff(y) > 0).all(),
        "for these values of c1 and c2",
    )
    criteria = pp.criteria(MODEL)
    wrong, right = (criteria[name].values["bound"] for name in ("theorem_1_printed", "theorem_1"))
    yield Claim(
        "Theorem 1's bound on ε1 x + ε2 y + z",
        f"it is {show(wrong, 3)}; a valid one is {show(right)}",
        wrong > 0,
        "the system is bounded all the same",
    )
