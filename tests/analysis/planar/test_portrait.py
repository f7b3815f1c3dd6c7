"""The parts of a phase portrait, against closed forms."""

import numpy as np
import pytest

import jaxpp as pp
from tests.analysis import forms
from tests.support import written

slow = pytest.mark.slow
# The saddle's stable manifold is x = u y², and its unstable one x = u (1 - y)².
RIVALS = written(params={"u": 1}, initial=[0.3, 0.3], x="1 - x/u - 3*y^2", y="(1 - y^2 - 3*x/u)/2")


@pytest.mark.parametrize("u", [1e-9, 4e11])
def test_two_competitors_in_any_units(u):
    found = pp.portrait(RIVALS.with_initial([0.3 * u, 0.3]), params={"u": u})
    assert sorted(branch.stable for branch in found.separatrices) == [False, False, True, True]
    for branch in found.separatrices:
        x, y = branch.y.T
        np.testing.assert_allclose(x / u, y**2 if branch.stable else (1 - y) ** 2, atol=1e-5)
        assert abs(y - 0.5).max() > 0.49 and abs(np.diff(y)).max() < 0.02
    for line in found.nullclines:
        x, y = line.y.T
        right = 1 - 3 * y**2 if line.variable == "x" else (1 - y**2) / 3
        np.testing.assert_allclose(x / u, right, atol=1e-8)
    x, y = np.meshgrid(*(np.linspace(*ends, len(found.basins)) for ends in found.window))
    winners = np.array([one.survivors[0] for one in found.attractors])[found.basins]
    is_clear = abs(x / u - y**2) > 0.01
    assert (winners == np.where(x / u > y**2, "x", "y"))[is_clear].all() and not found.remarks
    saddle = found.equilibria[found.kinds.index("saddle")]
    np.testing.assert_allclose(saddle.jacobian, [[-0.25, -0.75 * u], [-0.75 / u, -0.25]])


@slow
@pytest.mark.parametrize("b1", [-0.1, -0.25 + 1e-6])
def test_an_unstable_cycle_inside_a_stable_one(b1):
    found = pp.portrait(forms.BAUTIN, params={"b1": b1})
    cycles = sorted(found.cycles, key=lambda cycle: cycle.y.max())
    radii = np.sqrt(np.sort(np.roots([-1, 1, b1])))
    np.testing.assert_allclose([np.hypot(*cycle.y[0]) for cycle in cycles], radii, 1e-6)
    assert [cycle.stable for cycle in cycles] == [False, True]


@slow
def test_a_threshold_with_its_sliding_part():
    """On x = 1 the left side pushes right while y < 2, and the right side left while y > 1."""
    model = written(
        "derivatives", {}, [0.5, 0.5], x="x*(2 - y - if(x > 1, 1, 0))", y="y*(x - 0.5*y)"
    )
    [edge] = pp.portrait(model, window=((0, 2), (0, 3)), layers="thresholds").thresholds
    np.testing.assert_allclose(edge.y[:, 0], 1, 1e-8)
    y = edge.y[:, 1]
    assert (edge.sliding == ((y > 1) & (y < 2))).all()


@slow
def test_planes_of_a_larger_model():
    chain = pp.models.hastings_powell.with_params(b1=2.0)
    face = pp.portrait(chain, held={"z": 0})
    [cycle] = face.cycles
    assert cycle.period == pytest.approx(pp.limit_cycle(chain, [0.5, 0.2, 0]).period)
    assert face.attractors[0].kind == "cycle" and not cycle.stable  # z can invade it
    cut = pp.portrait(chain, species=["x", "z"], held={"y": 0.1})
    assert "projected" in cut.remarks[0] and not cut.separatrices and cut.basins is None
    pp.plot(cut).canvas.draw()
    with pytest.raises(pp.JaxppError, match="held="):
        pp.separatrices(chain)


@slow
def test_closed_orbits_are_no_limit_cycles():
    found = pp.portrait(pp.models.lotka_volterra, layers="cycles")
    assert not found.cycles and "neutral" in found.remarks[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": {"z": (0, 1)}}, "variable of the window"),
        ({"window": [(1, 0), (0, 1)]}, "low below high"),
        ({"window": (0, 1)}, "window must be"),
        ({"window": {"x": (0, 1)}, "log": True}, "above 0"),
        ({"window": {"x": (-2, -1)}}, "hardly any state"),
        ({"layers": ["basin"]}, "basins"),
        ({"species": ["x", "x"]}, "two different"),
        ({"orbits": [[-1, 1]]}, "negative"),
        ({"orbits": np.ones((201, 2))}, "limit is 200"),
        ({"held": {"x": 0}}, "variable to hold"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(pp.JaxppError, match=words):
        pp.portrait(RIVALS, **options)


@slow
def test_a_cycle_that_slides_along_a_fishing_limit():
    """Filippov's equations in SciPy give the period."""
    model = written(
        "derivatives", {"L": 3e5}, [5e5, 5e4],
        H="0.8*H*(1 - H/1e6) - 3*H*S/(H + 2e5) - if(H > L, 0.45*H, 0)",
        S="0.3*H*S/(H + 2e5) - 0.15*S",
    )  # fmt: skip
    diagram = pp.continuation(model, "L", (2.8e5, 3.2e5))
    for [cycle] in (pp.portrait(model, layers="cycles").cycles, diagram.at(3e5).cycles):
        assert cycle.stable and cycle.period == pytest.approx(54.029605, 1e-7)


@slow
def test_separatrices_stop_where_a_hidden_nutrient_would_turn_negative():
    """The saddle is at A = B = 0.4, and its stable manifold is the diagonal."""
    a, b = "A*(N - 0.8 - B)", "B*(N - 0.8 - A)"
    model = written("derivatives", {}, [1, 0.5, 0.5], N=f"-{a} - {b}", A=a, B=b)
    found = pp.portrait(model, species=["A", "B"], window=[(0, 2)] * 2, layers="separatrices")
    assert max(b.y.sum(1).max() for b in found.separatrices) == pytest.approx(1.99, abs=0.01)


@slow
def test_separatrices_are_given_in_the_variables_that_are_named():
    usual, turned = (pp.separatrices(RIVALS, species=pair) for pair in (None, ["y", "x"]))
    assert turned.species == ("y", "x") and len(turned) == len(usual)
    y, x = next(branch for branch in turned if branch.stable).y.T
    assert np.allclose(x, y**2, atol=1e-5)
