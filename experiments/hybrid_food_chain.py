"""Do, Baek, Lim and Lim (2011): a food chain with two types of functional response."""

from collections.abc import Iterator

import numpy as np

import jaxpp as pp
from experiments import album as layout
from experiments.album import Album
from experiments.claims import Claim, show

MODEL = pp.models.hybrid_food_chain
LATE = "t from 4000 to 7000"


def figures(album: Album) -> None:
    for number, name in enumerate(("example_3_3", "example_3_3_far", "example_3_4"), 1):
        model = MODEL.scenario(name)
        run = pp.simulate(model, t=model.example.t_end * np.linspace(0, 1, 8001) ** 1.5)
        title = f"Figure {number}: Example 3.{3 + number // 3} from {show(model.initial)}"
        album.add(
            f"figure{number}", layout.orbit_and_series(run), title, "the time span.", {"run": run}
        )
    for number, name, span in (
        (4, "d1", (0.005, 0.5)),
        (5, "d1", (0.355, 0.375)),
        (8, "d2", (0.005, 0.5)),
    ):
        diagram = pp.orbit_diagram(
            MODEL.scenario("sweep_d2"), name, np.linspace(*span, 1000), t=3000, transient=4000
        )
        ours = f"1000 values, {LATE}" + (
            "; the range of d2 and the start (1, 1, 1)." if name == "d2" else "."
        )
        album.add(
            f"figure{number}",
            layout.stacked(diagram),
            f"Figure {number}: maxima against {name}",
            ours,
            {"diagram": diagram},
            preview=number == 4,
        )
    for number, values in ((6, (0.15, 0.22, 0.25, 0.33)), (7, (0.42, 0.47))):
        runs = {
            f"({k}) d1 = {d1}": pp.simulate(
                MODEL, t=np.linspace(4000, 7000, 15001), params={"d1": d1}
            )
            for k, d1 in zip("abcd", values)
        }
        title = f"Figure {number}: period {'doubling' if number == 6 else 'halving'}"
        album.add(
            f"figure{number}",
            layout.portraits(runs),
            title,
            f"{LATE}.",
            dict(zip("abcd", runs.values())),
        )
    spectra, figure = (
        {name: leading_exponents(name, 384) for name in ("d1", "d2")},
        layout.sheet(10, 3.8),
    )
    for ax, spectrum in zip(figure.subplots(1, 2), spectra.values()):
        pp.plot(spectrum, ax=ax)
    album.add(
        "figure9",
        figure,
        "Figure 9: the largest Lyapunov exponent",
        "384 values, averaged over t from 2000 to 22000. The band is the error.",
        spectra,
    )
    layout.condition_against_truth(
        album,
        MODEL.scenario("example_3_3"),
        "theorem_3_1",
        "Theorem 3.1: E3 is stable",
        "the plane; the other values and the start are those of Example 3.3.",
        d1=(0.02, 0.4),
        d2=(0.05, 0.6),
    )


def leading_exponents(name: str, count: int) -> pp.Spectrum:
    values = np.linspace(*{"d1": (0.24, 0.45), "d2": (0.02, 0.42)}[name], count)
    return pp.lyapunov(
        MODEL.scenario("sweep_d2"), t=20_000, params={name: values}, transient=2000, k=1
    )


def claims() -> Iterator[Claim]:
    for name, quoted, theorem in (
        ("example_3_3", (0.3435, 2.5863, 0.3079), "3_1"),
        ("example_3_4", (1.3502, 1.7413, 3.0762), "3_2_printed"),
    ):
        model, label = MODEL.scenario(name), f"Example 3.{name[-1]}"
        point, criteria = layout.interior(model), pp.criteria(model)
        yield Claim(
            f"{label}: E3 is near {show(quoted)}",
            show(point.y, 6),
            np.allclose(point.y, quoted, rtol=2e-3),
            "the last digits differ",
        )
        sides = criteria["theorem_3_2_printed"].values
        text = (
            f"eigenvalues {show(point.eigenvalues, 4)}"
            if theorem == "3_1"
            else f"L = {show(sides['L'], 4)}, R = {show(sides['R'], 4)}"
        )
        yield Claim(
            f"{label}: Theorem {theorem[:3].replace('_', '.')} applies",
            text,
            criteria[f"theorem_{theorem}"].holds,
        )
        reached = pp.basins(model, pp.cloud([0.01] * 3, [100] * 3, n=200, method="log-uniform"))
        text = f"{reached.fractions[0]:.0%} of 200 starts reach the {reached.attractors[0].kind}"
        yield Claim(
            f"{label}: E3 attracts every orbit",
            text,
            reached.fractions[0] == 1 and reached.attractors[0].kind == "equilibrium",
            "by simulation",
        )
    count = len(pp.equilibria(MODEL, params={"d1": 0.35, "d2": 0.528}))
    yield Claim(
        "There are at most four equilibria", f"{count} at d1 = 0.35, d2 = 0.528", count <= 4
    )
    criteria = pp.criteria(MODEL, {"d1": 0.35, "d2": 0.55})
    true, expanded = (
        criteria[name].values["lambda3"] for name in ("theorem_4_1", "theorem_4_1_printed")
    )
    yield Claim(
        "Theorem 4.1's expanded formula is λ3",
        f"{show(expanded, 4)} against {show(true, 4)} at d1 = 0.35, d2 = 0.55",
        np.isclose(true, expanded),
        "likely a misprint of d1 for d2",
    )
    values = pp.criteria(MODEL.scenario("d2_bistable"))["theorem_4_2"].values
    yield Claim(
        "Theorem 4.2: the integral over the cycle is needed",
        (
            f"λ3 = {show(values['lambda3'], 4)} but the mean is {show(values['integral'], 4)} at "
            "d1 = 0.35, d2 = 0.5"
        ),
        values["lambda3"] > 0 > values["integral"],
    )
    cases = (
        ("6a", 0.15, 1),
        ("6b", 0.22, 2),
        ("6c", 0.25, 2),
        ("7a", 0.42, 2),
        ("7b", 0.47, 1),
        ("5", 0.368, 3),
    )
    counts = pp.orbit_diagram(
        MODEL, "d1", [d1 for _, d1, _ in cases], t=3000, transient=4000
    ).periods
    for (figure, d1, stated), count in zip(cases, counts):
        text = f"{count} per period of {pp.limit_cycle(MODEL, params={'d1': d1}).period:.4f}"
        claim = (
            "Figure 5: there are periodic windows (d1 = 0.368)"
            if figure == "5"
            else f"Figure {figure}: period {stated} at d1 = {d1}"
        )
        yield Claim(
            claim,
            f"maxima of x: {text}",
            count == stated,
            "" if count == stated else "likely a misprint in the caption",
        )
    kind = pp.regimes(MODEL, {"d1": 0.33}).kind
    yield Claim("Figure 6d: chaos at d1 = 0.33", str(kind), kind == "chaos")
    doublings = [
        b.value
        for b in pp.continuation(MODEL, "d1", (0.2, 0.265), doublings=2).bifurcations
        if b.kind == "period_doubling"
    ]
    yield Claim(
        "Figure 4: a cascade of doublings above d1 = 0.2",
        f"at {show(doublings[:3], 6)}",
        len(doublings) >= 3,
        "the first is subcritical",
    )
    late = pp.regimes(MODEL.scenario("sweep_d2"), {"d2": [0.45, 0.472, 0.49]}).labels()
    yield Claim(
        "Figure 8: a stable cycle for d2 > 0.43",
        "at d2 = 0.45, 0.472, 0.49: " + "; ".join(late),
        (late == "x, y, z: cycle").all(),
        "it does up to d2 = 0.47",
    )
    for panel, name in zip("ab", ("d1", "d2")):
        peak = leading_exponents(name, 64).exponents.max()
        yield Claim(
            f"Figure 9{panel}: a positive exponent along {name}",
            f"its peak is {peak:.2f}",
            peak > 0.005,
        )
