"""Points of codimension two, against normal forms whose coefficients are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpp as pp
from tests.analysis.forms import of_kind
from tests.support import written

slow = pytest.mark.slow
BUDWORM = written(
    params={"r": 0.5, "K": 10, "u": 1, "s": 1}, N="s*(r*(1 - N/u/K) - N/u/(1 + (N/u)^2))"
)


@given(st.integers(-9, 9), st.integers(-6, 3))
@settings(max_examples=3, deadline=None, derandomize=True)
def test_the_budworms_cusp_in_any_units(density, time):
    u, s, root = 10.0**density, 10.0**time, np.sqrt(3)
    model, spans = BUDWORM.with_params(u=u, s=s).with_initial([u]), {"r": (0.5, 0.8), "K": (4, 8)}
    [cusp] = pp.bifurcation_curves(model, spans, kinds="equilibria").points
    np.testing.assert_allclose([*cusp.values, *cusp.y], [3 * root / 8, 3 * root, root * u], 1e-7)
    third = 24 * root * (1 - 3) / (1 + 3) ** 4  # of -x²/(1 + x²)
    assert cusp.kind == "cusp" and cusp.coefficients["c"] == pytest.approx(third / 6 * s / u**2)


def bent(field, size):
    """The same flow in variables that are bent by quadratic terms, and then stretched by `size`."""

    def derivatives(t, state, p):
        u, v = state / size
        y = v - 0.2 * u**2
        dx, dy = field(u - 0.3 * y**2, y, p)
        du = dx + 0.6 * y * dy
        return size * jnp.stack([du, dy + 0.4 * u * du])

    names = ("u", "v")
    params = {"b1": 0.01, "b2": 0.01}
    return pp.Model(
        derivatives=derivatives,
        species=names,
        params=params,
        signed=names,
        domain=[lambda t, x, p: abs(x).sum() < 3 * size],
        initial=[size / 9] * 2,
    )


@slow
@pytest.mark.parametrize("size", [1, 1e6])
def test_a_bautin_point_in_bent_variables(size):
    def field(x, y, p):
        rate = p["b1"] + p["b2"] * (x**2 + y**2) - 1.5 * (x**2 + y**2) ** 2
        return rate * x - 2 * y, rate * y + 2 * x

    spans = {"b1": (-0.1, 0.1), "b2": (-0.3, 0.4)}
    found = pp.bifurcation_curves(bent(field, size), spans, kinds="hopf")
    [point], [curve] = found.points, found.curves
    # With a unit eigenvector, x + iy is √2 w.
    frequency, l1, l2 = point.coefficients.values()
    assert point.kind == "bautin" and abs(l1 * size**2) < 1e-8
    np.testing.assert_allclose([frequency, l2 * size**4], [2, -1.5 * 4 / 2], 1e-6)
    assert abs(point.values).max() < 1e-8 and "Kuznetsov" in point.convention
    b2 = curve.values[:, 1]
    assert set(curve.criticality[b2 > 1e-6]) == {"subcritical"}
    assert set(curve.criticality[b2 < -1e-6]) == {"supercritical"}


@slow
def test_a_bogdanov_takens_point_in_bent_variables():
    def field(x, y, p):
        return y, p["b1"] + p["b2"] * x - 0.7 * x**2 + 1.3 * x * y

    found = pp.bifurcation_curves(bent(field, 50), {"b1": (-0.01, 0.012), "b2": (-0.1, 0.12)})
    [point] = of_kind(found.points, "bogdanov_takens")
    assert point.coefficients == pytest.approx({"a": 0.7 / 50, "b": -1.3 / 50}, 1e-6)
    for kind in ("hopf", "homoclinic"):
        [curve] = of_kind(found.curves, kind)
        assert abs(curve.values[[0, -1]]).max(1).min() < 1e-9
    b1, b2 = curve.values[abs(abs(curve.values[:, 1]) - 0.02) < 0.018].T
    np.testing.assert_allclose(b1, 6 / 25 * b2**2 / 0.7, 0.02)  # Melnikov's, to first order


@slow
def test_tori_are_born_at_a_zero_hopf_point():
    """In the amplitudes z' = b1 + z² + r² and r' = r (b2 - z), the trace is 0 where b2 is."""
    model = written(
        "derivatives", {"b1": 0, "b2": 0}, [-0.1, 0.1, 0.1],
        x="x*(b2 - z) - 3*y", y="y*(b2 - z) + 3*x", z="b1 + z^2 + x^2 + y^2",
    )  # fmt: skip
    found = pp.bifurcation_curves(model, {"b1": (-0.05, 0.03), "b2": (-0.1, 0.12)})
    [point], [torus] = found.points, of_kind(found.curves, "torus")
    assert point.kind == "zero_hopf" and point.coefficients == pytest.approx({"frequency": 3})
    assert abs(torus.values[:, 1]).max() < 1e-6
    np.testing.assert_allclose(np.sort(torus.values[[0, -1], 0]), [-0.05, 0], atol=1e-8)


@slow
def test_two_curves_of_tori_leave_a_double_hopf_point():
    first, second = "(m - x^2 - y^2 - 0.5*(v^2 + w^2))", "(n - 0.3*(x^2 + y^2) - v^2 - w^2)"
    model = written(
        "derivatives", {"m": 0, "n": 0}, [-0.1, 0.1, 0.1, 0.1],
        x=f"x*{first} - y", y=f"y*{first} + x", v=f"v*{second} - 0.37*w", w=f"w*{second} + 0.37*v",
    )  # fmt: skip
    found = pp.bifurcation_curves(model, {"m": (-0.02, 0.05), "n": (-0.02, 0.05)}, kinds="torus")
    [point] = found.points
    assert point.coefficients == pytest.approx({"frequency_1": 1, "frequency_2": 0.37})
    slopes = [
        c.values[c.values[:, 0] > 1e-3] @ [0, 1] / c.values[c.values[:, 0] > 1e-3, 0]
        for c in found.curves
    ]
    assert len(slopes) == 2
    for own, right in zip(sorted(slopes, key=np.mean), (0.3, 2)):
        np.testing.assert_allclose(own, right, 1e-4)


@slow
def test_a_fold_leaves_a_transcritical_curve_where_that_turns_backward():
    model = written(params={"K": 5, "d": 0.3}, x="1 - x/K - y/(1 + x^2)", y="x/(1 + x^2) - d")
    found = pp.bifurcation_curves(model, {"K": (0.5, 1.5), "d": (0.4, 0.55)}, kinds="equilibria")
    [point], [fold] = found.points, of_kind(found.curves, "fold")
    assert (point.kind, point.invader, point.residents) == ("fold_transcritical", "y", ("x",))
    np.testing.assert_allclose(point.values, [1, 0.5], 1e-7)
    assert fold.values[:, 0].min() == pytest.approx(1, 1e-5)


@pytest.mark.slow
def test_trees_that_invade_a_conserved_area_turn_backward_where_the_closed_form_says():
    savanna = pp.Model(
        derivatives={
            "G": "0.1*S + 0.05*T - beta*G*T/5e4",
            "S": "beta*G*T/5e4 - (w + 0.1)*S",
            "T": "w*S - 0.05*T",
        },
        definitions={"w": "0.9 - 0.85/(1 + exp(-(G/5e4 - th)/0.01))"},
        params={"beta": 0.4, "th": 0.4},
        initial=[3e4, 1e4, 1e4],
    )
    spans = {"beta": (0.02, 0.3), "th": (0.8, 1.1)}
    found = pp.bifurcation_curves(savanna, spans, kinds="equilibria").points
    places = sorted(one.values.tolist() for one in found if one.kind == "fold_transcritical")
    np.testing.assert_allclose(places, [[0.05612013, 1.02223324], [0.14849098, 0.92989184]], 1e-6)


@pytest.mark.slow
def test_a_disease_that_ends_a_host_with_an_allee_effect():
    """At S = 5000 the infected have a rate of 0, and no effect on S. The loop is by SciPy."""
    born = "0.2*(1.35 + 1.1*(S + I)/5e4 - ((S + I)/5e4)^2)*(S + I)"
    host = pp.Model(
        derivatives={"S": f"{born} - 0.29*S - beta*S*I", "I": "beta*S*I - (alpha + 0.29)*I"},
        params={"beta": 6e-5, "alpha": 0.1},
        initial=[4e4, 100],
    )
    found = pp.bifurcation_curves(host, {"beta": (0, 2e-4), "alpha": (0, 0.3)})
    [point] = [one for one in found.points if one.kind == "fold_transcritical"]
    np.testing.assert_allclose(point.values, [6.16e-5, 0.018], 1e-6)
    assert all(curve.visible.all() for curve in found.curves if curve.kind == "heteroclinic")
    [loop] = [
        b for b in pp.continuation(host, "beta", (0, 2e-4)).bifurcations if "clinic" in b.kind
    ]
    assert loop.kind == "heteroclinic" and 6.25e-5 < loop.value < 6.26e-5


@pytest.mark.slow
def test_no_region_is_lost_beside_a_fold_curve_that_ends_on_a_face():
    eaten = "(0.5 + a*wolf)*elk*wolf"
    pack = pp.Model(
        derivatives={
            "elk": f"0.3*elk*(1 - elk/K) - {eaten}",
            "wolf": f"0.06*{eaten} - 0.3*wolf + I",
        },
        params={"K": 8, "a": 100, "I": 0},
        initial=[5, 0.03],
    )
    regions = pp.bifurcation_curves(pack, {"K": (1, 15), "a": (0, 100)}).regions
    assert len(regions) == 6 and "equilibrium of elk, wolf" in [one.outcome for one in regions]
