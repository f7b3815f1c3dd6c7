"""Each rule against XLA, on the values and shapes at which code goes wrong."""

import functools

import diffrax
import equinox.internal as eqxi
import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax

from jaxpp.compiler.rules import RULES
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.tracing import composites
from jaxpp.modeling.tracing.programs import inner_programs
from tests.compiler.support import assert_same, by_llvm, by_xla, combinations, edges
from tests.support import slow_unless

FLOATS = ["float64", "float32"]
WHOLE = ["int8", "int32", "int64", "uint8", "uint32", "uint64"]
COMPARISONS = [lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne]
RNG = np.random.default_rng(0)
CASES = {}
OF_A_LATER_JAX = {*composites.DEFINITIONS, "call_hi_primitive", "stack", "unstack"}


def case(function, *arrays, name=None, shared=(), **tolerance):
    label = f"{name or function.__name__}-{'-'.join(dict.fromkeys(a.dtype.name for a in arrays))}"
    assert label not in CASES
    CASES[label] = (function, arrays, shared, tolerance)


def on_edges(name, functions, dtype, count=1, **tolerance):
    arrays = combinations(*[edges(dtype)] * count)
    case(lambda *xs: [f(*xs) for f in functions], *arrays, name=name, **tolerance)


def normal(dtype):
    values = edges(dtype)
    return values[~(abs(values) < np.finfo(dtype).tiny) | (values == 0)]


def rounding(x):
    halves = [lax.round(x, method) for method in lax.RoundingMethod]
    return lax.floor(x), lax.ceil(x), *halves, lax.is_finite(x), lax.sign(x), -x, abs(x)


def conversions(x):
    return [lax.convert_element_type(x, t) for t in [*FLOATS, *WHOLE, "int16", "uint16", "bool"]]


def powers(x):
    return [lax.square(x), *(lax.integer_pow(x, n) for n in (0, 1, 2, 3, 7, -1, -2))]


def orders(x, y):
    stacked = jnp.stack([x, y, x])
    return lax.max(x, y), lax.min(x, y), stacked.max(), stacked.min(), lax.clamp(y, x, y + 1)


def constants(x):
    numbers = map(x.dtype.type, (0, 1, -1, 2, 0.5, np.inf, np.nan))
    return [f(x, c) for c in numbers for f in (lax.sub, lax.mul, lax.div, lax.lt, lax.ne)]


def bounds(x):
    return [f(x, x.dtype.type(c)) for c in (0, 1, -np.inf, np.nan) for f in (lax.max, lax.min)]


def bits(x):
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def neighbours(x, y):
    return (
        lax.nextafter(x, y),
        jax._src.lax.lax.lt_to_p.bind(x, y),
        jax._src.lax.lax.le_to_p.bind(x, y),
    )


ELEMENTARY = [
    *(
        lax.exp,
        lax.exp2,
        lax.expm1,
        lax.log,
        jnp.log2,
        lax.log1p,
        lax.logistic,
        lax.sqrt,
        lax.rsqrt,
    ),
    *(lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan, lax.cbrt),
    *(lax.sinh, lax.cosh, lax.tanh, lax.asinh, lax.acosh, lax.atanh),
]
for kind in FLOATS:
    on_edges("arithmetic", [lax.add, lax.sub, lax.mul, lax.div, *COMPARISONS], kind, 2)
    on_edges("rounding", [rounding, bits], kind)
    on_edges("conversions", [conversions], kind)
    on_edges("powers", [powers], kind, ulps=4)
    on_edges("constants", [constants], kind)
    on_edges("bounds", [bounds], kind, signs=False)
    on_edges("orders", [orders], kind, 2, signs=False)
    case(neighbours, *combinations(normal(kind), normal(kind)))
    # XLA's own values are rough in places; test_functions.py holds ours to a few ulps.
    for elementary in ELEMENTARY:
        case(elementary, normal(kind), ulps=300, atol=2 * float(np.finfo(kind).tiny), signs=False)
    for binary in (lax.pow, lax.rem, jnp.mod, lax.atan2):
        case(binary, *combinations(normal(kind), normal(kind)), ulps=4)
for kind in WHOLE:
    on_edges("arithmetic", [lax.add, lax.sub, lax.mul, lax.div, lax.rem, *COMPARISONS], kind, 2)
    shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    on_edges("bitwise", [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, *shifts], kind, 2)
    on_edges("orders", [orders], kind, 2)
    on_edges("unary", [lax.neg, lax.sign, lax.bitwise_not, jnp.abs, conversions], kind)
on_edges(
    "logic", [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, *COMPARISONS, lax.max], bool, 2
)
on_edges("unary", [lax.bitwise_not, conversions], bool)


def moves(a):
    return (
        *(a.T, a[::-1, 1:], a[:, ::2], a.reshape(-1), lax.reshape(a, (a.size,), (1, 0)), a[:0]),
        *(
            jnp.tile(a, (2, 1)),
            jnp.concatenate([a, a[:1]]),
            jnp.stack([a, a], 1),
            a[None].squeeze(0),
        ),
        *(jnp.split(a, [1, 2], 1), jnp.unstack(a, axis=1), jnp.broadcast_to(a[0], (2, *a.shape))),
        *(lax.pad(a, a[0, 0], [(1, -1, 1), (-1, 2, 0)]), lax.broadcasted_iota(int, a.shape, 1)),
        *(jnp.copy(a), lax.stop_gradient(a), jax.ad_checkpoint.checkpoint_name(a, "a")),
        *(lax.optimization_barrier(a), jax.device_put(a), jnp.full((7, 7), a[1, 1])),
        lax.empty(a.shape, a.dtype).at[:].set(a),
    )


def reductions(a):
    sums = [f(a, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)]
    places = [f(a, axis) for f in (jnp.argmax, jnp.argmin) for axis in (0, 1)]
    running = [
        f(a, 1, back)
        for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
        for back in (False, True)
    ]
    logic = (a > 0).all(0), (a > 0).any(1), lax.reduce_xor(a > 0, (1,)), a[:0].sum(0)
    return sums, places, running, logic


def sorting(a):
    return jnp.sort(a), jnp.argsort(a, 0), lax.sort((a[0], a[1], a[2]), num_keys=2)


def products(a, b):
    batched = jnp.einsum("ij,ik->ijk", a, a), jnp.einsum("ij,ij->i", a, a)
    return a @ b, b.T @ a[0], a[0] @ a[1], *batched, (a > 0) @ (b > 0), a[:, :0] @ b[:0]


def windows(a, i, j):
    return (
        lax.dynamic_slice(a, (i, j), (2, 1)),
        lax.dynamic_update_slice(a, -a[:2, :2], (i, j)),
        lax.dynamic_slice(a, (i, j), (1, 3), allow_negative_indices=False),
        lax.select_n(jnp.clip(i, 0, 2).astype("int32"), a[0], a[1], a[2]),
    )


def indexing(a, i, j):
    both, at = jnp.stack([i, j]), a.at
    return [
        (
            *(at[i].get(mode=mode), at[both, 1].get(mode=mode), at[:, both].get(mode=mode)),
            *(at[i, j].set(9, mode=mode), at[both].add(a[:2], mode=mode)),
            *(
                at[i].subtract(a[0], mode=mode),
                at[j].apply(jnp.square, mode=mode),
                at[:, j].multiply(2, mode=mode),
            ),
            *(at[both, j].min(0, mode=mode), at[i, both].max(0, mode=mode)),
            jax.vmap(lambda row, k, mode=mode: row.at[k].get(mode=mode))(a[:2], both),
            jax.vmap(lambda row, k, mode=mode: row.at[k].add(1, mode=mode))(a[:2], both),
        )
        for mode in ("clip", "fill")
    ]


def looking_up(x, table):
    return jnp.interp(x, np.linspace(-2, 2, len(table)), table), jnp.searchsorted(
        np.arange(50.0), x
    )


def solving(a, b):
    triangles = [
        lax.linalg.triangular_solve(
            a + 4 * jnp.eye(3),
            b,
            left_side=left,
            lower=lower,
            transpose_a=turned,
            unit_diagonal=lower != left,
        )
        for left in (False, True)
        for lower in (False, True)
        for turned in (False, True)
    ]
    lu, pivots, order = lax.linalg.lu(a)
    by_lineax = lineax.linear_solve(lineax.MatrixLinearOperator(a), b[0], throw=False).value
    permutation = lax.linalg.lu_pivots_to_permutation(pivots, 3)
    return jnp.linalg.solve(a, b), lu, pivots, order, permutation, triangles, by_lineax


def control(x, n):
    def halve(carry):
        return carry[0] + 1, carry[1] / 2, carry[2].at[carry[0] * 7].add(carry[1])

    loop = lax.while_loop(lambda c: c[0] < n, halve, (0, x, jnp.zeros(40)))
    scans = [
        lax.scan(lambda c, v: (c / 2 + v, c), x, loop[2], reverse=back) for back in (False, True)
    ]
    rows = jax.vmap(lambda m: lax.fori_loop(0, m, lambda _, v: v + 1, x))(jnp.stack([n, 2 * n]))
    branches = [lambda v: v + 1, lambda v: v.at[n].set(x), lambda v: v[::-1]]
    swapped = lax.fori_loop(0, n, lambda _, c: (c[1], c[0].at[1].add(1)), (loop[2], -loop[2]))
    return loop, scans, rows, lax.switch(n - 2, branches, loop[2]), swapped


@jax.custom_vjp
def _doubled(x):
    return 2 * x


_doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def calls(x):
    return (
        *(
            jax.nn.relu(x),
            _doubled(x),
            jax.checkpoint(jnp.square)(x),
            jax.grad(lambda v: v * v + v)(x),
        ),
        *(eqxi.nonbatchable(x), eqxi.nontraceable(x), eqxi.nondifferentiable_backward(x)),
        *(eqxi.unvmap_any(x > 0), eqxi.unvmap_all(x > 0), eqxi.unvmap_max(x.astype(int))),
        lax.platform_dependent(x, cpu=jnp.negative, default=jnp.square),
    )


def a_solve_with_saves(y0):
    term, save = diffrax.ODETerm(lambda t, y, _: -y), diffrax.SaveAt(steps=True)
    return diffrax.diffeqsolve(
        term, diffrax.Euler(), 0.0, 1.0, 0.25, y0, saveat=save, max_steps=4, throw=False,
        adjoint=diffrax.ForwardMode(),
    ).ys  # fmt: skip


def drawn(shape, dtype="float64"):
    return RNG.choice(edges(dtype) if dtype != "float64" else normal(dtype), shape)


for size in (3, 11):  # in registers, and in memory
    whole = RNG.integers(-9, 9, (13, size, 4)).astype(float)
    case(moves, whole, name=f"moves{size}")
    case(moves, whole > 0, name=f"moves{size}")
    for kind in ("int32", "int64", "uint8"):
        wild = combinations(edges(kind), edges(kind))
        table = RNG.integers(-9, 9, (len(wild[0]), size, 4)).astype(float)
        case(windows, table, *wild, name=f"windows{size}")
        case(indexing, table, *wild, name=f"indexing{size}", signs=False)
    case(windows, table[0], *wild, name=f"shared-windows{size}", shared=(0,))
    case(
        looking_up,
        np.append(RNG.normal(size=30), drawn(30)),
        RNG.normal(size=4 * size),
        name=f"tables{size}",
        shared=(1,),
        atol=1e-14,
    )
case(reductions, RNG.choice([-2, -1, 0, 0.5, 3, np.inf, -np.inf, np.nan], (200, 3, 4)), signs=False)
case(reductions, drawn((50, 3, 4), "int32"))
case(sorting, drawn((200, 3, 5)))
case(products, RNG.normal(size=(9, 3, 4)), RNG.normal(size=(9, 4, 2)), atol=1e-14)
case(solving, *RNG.normal(size=(2, 30, 3, 3)), ulps=1e4, atol=1e-12)
case(control, RNG.normal(size=21), RNG.integers(-1, 9, 21), atol=1e-14, signs=False)
case(
    control,
    RNG.normal(size=21),
    np.array(5),
    name="shared-control",
    shared=(1,),
    atol=1e-14,
    signs=False,
)


def composite(x):
    """Where JAX has it, each is one primitive."""
    of_one = [f"{name}pi" for name in ("sin", "cos", "tan", "asin", "acos", "atan")]
    operands = dict.fromkeys([*of_one, "exp2m1", "log2p1"], (x,))
    operands |= {"atan2pi": (x, 1 - x), "fma": (x, x, 2 + x), "fmuladd": (x, x, 2 + x)}
    found = [getattr(lax, name)(*xs) for name, xs in operands.items() if hasattr(lax, name)]
    terms = np.arange(1, 13, dtype=x.dtype)
    return *found, jax.grad(jnp.tanh)(x / 50), jnp.polyval(terms, abs(x)), jnp.polyval(terms[:2], x)


for kind in FLOATS:
    points = np.array([0, 1e-9, -1e-3, 0.25, -0.4, 0.7, -0.99, 1, 2, -3.25, 41.125], kind)
    case(composite, points, ulps=30, atol=float(np.finfo(kind).eps) ** 2, signs=False)
case(calls, RNG.normal(size=9), ulps=2)
case(a_solve_with_saves, RNG.normal(size=9), ulps=4)


@pytest.mark.parametrize("label", CASES)
def test_a_rule_agrees_with_xla(label):
    function, arrays, shared, tolerance = CASES[label]
    expected = by_xla(function, *arrays, shared=shared)
    assert_same(by_llvm(function, *arrays, shared=shared), expected, **tolerance)


@pytest.mark.parametrize("label", [label for label in CASES if CASES[label][1][0].ndim > 1])
def test_a_rule_gives_the_same_in_loops_over_the_entries(label):
    function, arrays, shared, tolerance = CASES[label]
    wide, lone = (
        by_llvm(function, *arrays, shared=shared, width=width, longest_unrolled=1)
        for width in (None, 1)
    )
    assert_same(lone, wide)
    assert_same(wide, by_xla(function, *arrays, shared=shared), **tolerance)


@pytest.mark.parametrize(
    "label",
    [
        pytest.param(label, marks=slow_unless(label.endswith("float64")))
        for label, (_, arrays, shared, _) in CASES.items()
        if not shared and all(a.ndim == 1 for a in arrays) and len(arrays[0]) > 40
    ],
)
def test_arithmetic_on_a_long_array_has_the_bits_of_that_on_each_entry(label):
    function, arrays, _, _ = CASES[label]
    expected = [a[None] for a in by_llvm(function, *arrays)]
    for width in (None, 1):
        assert_same(by_llvm(jax.vmap(function), *(a[None] for a in arrays), width=width), expected)


def _primitives(jaxpr):
    for step in jaxpr.eqns:
        yield step.primitive.name
        for inner in inner_programs(step):
            yield from _primitives(inner)


def test_every_rule_has_a_case():
    seen = set()
    for function, arrays, shared, _ in CASES.values():
        members = (a if i in shared else a[0] for i, a in enumerate(arrays))
        seen.update(_primitives(jax.make_jaxpr(function)(*members).jaxpr))
    assert RULES.keys() - seen <= (set() if hasattr(lax, "sinpi") else OF_A_LATER_JAX)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jax.pure_callback(np.sin, x, x), "'pure_callback'"),
        (jax.scipy.special.gammaln, "'lgamma'"),
        (lambda x: x + jax.random.normal(jax.random.key(0)), "'random_"),
        (lambda x: abs(x + 1j), "complex128"),
        (lambda x: x.astype("float16"), "float16"),
        (functools.partial(jax.debug.print, "{}"), "'debug_"),
        (lambda x: jnp.cumsum(x * np.arange(1e5)), "100,000 numbers"),
        (lambda x: sum(jnp.exp(x * k) for k in range(700)), "more than 12,000 operations"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(function, name):
    with pytest.raises(NotCompilableError, match=name):
        by_llvm(function, np.ones(2))


def test_a_primitive_that_no_result_needs_does_no_harm():
    assert by_llvm(lambda x: (jax.scipy.special.gammaln(x), -x)[1], np.ones(1)) == [-1]
