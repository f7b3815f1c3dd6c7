"""Seeded random programs with nested loops and branches, and arrays both short and long.

They compute on small whole numbers, so that rounding cannot excuse any difference.
"""

import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LONG, SHORT = 40, 3


def _small(x):
    return x - 16 * jnp.floor(x / 16 + 0.5)


def _block(seed, numbers, arrays, depth):
    """More numbers and arrays, made from these. The same seed makes the same block."""
    rng, numbers, arrays = random.Random(seed), list(numbers), list(arrays)

    def number():
        return rng.choice(numbers[-4:] if rng.random() < 0.5 else numbers)

    def index():
        return (number() * rng.choice([1, 1, 5, 1000])).astype(rng.choice([int, "int32"]))

    def nested(carried_numbers, carried_arrays):
        seed, counts = rng.random(), (len(carried_numbers), [a.size for a in carried_arrays])

        def body(inner_numbers, inner_arrays):
            made = _block(seed, numbers + inner_numbers, arrays + inner_arrays, depth + 1)
            pick = random.Random(seed)
            like = ([a for a in made[1] if a.size == size][-4:] for size in counts[1])
            return [pick.choice(made[0][-6:]) for _ in range(counts[0])], list(
                map(pick.choice, like)
            )

        return body

    for _ in range(rng.randint(3, 8)):
        a, b, array, kind = number(), number(), rng.choice(arrays[-3:] + arrays[:2]), rng.random()
        carried = (
            [number() for _ in range(rng.randint(1, 3))],
            rng.choices(arrays, k=rng.randint(0, 2)),
        )
        if kind < 0.3 or (kind > 0.65 and depth == 3):
            choices = [lambda a, b: _small(a * b + 1), lambda a, b: _small(a - 3 * b), jnp.maximum]
            numbers.append(rng.choice([*choices, lambda a, b: jnp.where(a < b, a + 1, -b)])(a, b))
        elif kind < 0.42:
            numbers.append(rng.choice([lambda v: v[index()], lambda v: _small(v.sum())])(array))
        elif kind < 0.58:
            arrays.append(array.at[index()].set(a))
        elif kind < 0.65:
            arrays.append(
                rng.choice([array[::-1], jnp.where(a < b, array, 1), jnp.full_like(array, a)])
            )
        else:
            body, turns = nested(*carried), rng.choice([a % 4, a % 4, 2.0])
            if kind < 0.85:
                _, made = lax.while_loop(
                    lambda c, turns=turns: c[0] < turns,
                    lambda c, body=body: (c[0] + 1, body([*c[1][0], c[0]], c[1][1])),
                    (0.0, carried),
                )
            elif kind < 0.93:
                made = lax.cond(a < b, body, nested(*carried), *carried)
            else:
                made, stacked = lax.scan(
                    lambda c, x, body=body: (body([*c[0], x], c[1]), c[0][0]), carried, array
                )
                arrays.append(stacked)
            numbers, arrays = numbers + made[0], arrays + made[1]
    return numbers, arrays


def program(seed, members=19):
    """A function, its arguments, and the places of those that are shared."""

    def function(x, long, y, table):
        numbers, arrays = _block(seed, [*x, *y, jnp.array(2.0)], [x, y, table, long], 0)
        return jax.tree.map(lambda a: a + 0.0, numbers[7:]), arrays[2:]

    rng = np.random.default_rng(seed)
    shapes = [(members, SHORT), (members, LONG), (SHORT,), (LONG,)]
    return function, [rng.integers(-8, 8, shape).astype(float) for shape in shapes], (2, 3)
