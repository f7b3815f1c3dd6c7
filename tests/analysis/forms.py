"""Models whose bifurcations are known in closed form, and SciPy's answers for others."""

import numpy as np
from scipy.integrate import solve_ivp

from tests.support import written

SQUARE = "(x^2 + y^2)"
# r' = r (b1 + b2 r^2 - r^4)
BAUTIN = written(
    "derivatives", {"b1": -0.1, "b2": 1}, [-1, 0.1],
    x=f"x*(b1 + b2*{SQUARE} - {SQUARE}^2) - 2*y", y=f"y*(b1 + b2*{SQUARE} - {SQUARE}^2) + 2*x",
)  # fmt: skip
# On the unit circle, the angle moves at w - b sin(angle).
CIRCLE = written(
    "derivatives", {"w": 1.2, "b": 1}, [-1, 0.1],
    x=f"x*(1 - {SQUARE}) - y*(w - b*y)", y=f"y*(1 - {SQUARE}) + x*(w - b*y)",
)  # fmt: skip
ALLEE = written(
    params={"A": 0.5, "m": 0.742}, initial=[0.8, 0.05], x="(x - A)*(1 - x) - y", y="x - m"
)
BAZYKIN = written(
    params={"alpha": 0.42, "delta": 0.2}, initial=[5, 3],
    x="1 - 0.01*x - y/(1 + alpha*x)", y="x/(1 + alpha*x) - 1 - delta*y",
)  # fmt: skip


def jacobian(field, y):
    return np.array([field(y + 1e-30j * e).imag * 1e30 for e in np.eye(len(y))]).T


def gap(field, source, target, level, toward):
    """Between an unstable and a stable separatrix, where x first passes `level` as on the loop.

    Each leaves its saddle on the side of `toward`.
    """
    heights = []
    for way, saddle in ((1, source), (-1, target)):
        values, vectors = np.linalg.eig(jacobian(field, np.array(saddle, float)))
        vector = vectors[:, (way * values).argmax()]

        def section(t, y):
            return y[0] - level

        section.terminal, section.direction = True, way * (1 if source is target else -1)
        start = saddle + 1e-7 * vector * np.sign(vector @ toward)
        run = solve_ivp(
            lambda t, y, way=way: way * field(y), (0, 1e4), start, "DOP853", events=section,
            rtol=1e-11, atol=1e-14,
        )  # fmt: skip
        heights.append(run.y_events[0][0, 1])
    return heights[0] - heights[1]


def allee_gap(A, m):
    def field(y):
        return y * np.array([(y[0] - A) * (1 - y[0]) - y[1], y[0] - m])

    return gap(field, np.array([1.0, 0]), np.array([A, 0]), m, [0, 1])


def bazykin_gap(alpha, delta):
    def field(y):
        attack = 1 / (1 + alpha * y[0])
        return y * np.array([1 - 0.01 * y[0] - attack * y[1], attack * y[0] - 1 - delta * y[1]])

    x = np.polynomial.Polynomial([0, 1])
    y = (1 - 0.01 * x) * (1 + alpha * x)
    focus, middle, _ = np.sort((x - (1 + alpha * x) * (1 + delta * y)).roots().real)
    saddle = np.array([middle, y(middle)])
    return gap(field, saddle, saddle, focus, [-1, 0])


def multipliers(field, y, period):
    """Of the orbit from y, which must close."""
    size = len(y)

    def both(t, z):
        tangents = jacobian(lambda y: field(t, y), z[:size]) @ z[size:].reshape(size, size)
        return np.append(field(t, z[:size]), tangents)

    run = solve_ivp(both, (0, period), np.append(y, np.eye(size)), "DOP853", rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(run.y[:size, -1], y, 1e-5)
    return np.linalg.eigvals(run.y[size:, -1].reshape(size, size))


def of_kind(items, kind):
    return [item for item in items if item.kind == kind]
