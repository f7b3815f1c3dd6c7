import os

import pytest

from tests.support import python

RUN = "import jaxpp as pp; print(pp.simulate(pp.models.lotka_volterra, [0, 1], 1).y.round(4))"


def clean(**settings):
    return {
        k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_ENABLE_X64")
    } | settings


@pytest.mark.parametrize(
    ("before", "settings", "dtype"),
    [
        ("import jax; jax.numpy.ones(1);", {}, "float64"),
        ("", {"JAX_ENABLE_X64": "0"}, "float32"),
    ],
)
def test_it_runs_whatever_the_user_did_first(before, settings, dtype):
    done = python(
        "-c", f"{before}{RUN}; import jax; print(jax.numpy.ones(1).dtype)", env=clean(**settings)
    )
    assert "0.3679" in done.stdout and dtype in done.stdout, done.stderr


def test_the_users_xla_flag_wins():
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1024"
    flags = python(
        "-c", "import jaxpp, os; print(os.environ['XLA_FLAGS'])", env=clean(XLA_FLAGS=own)
    )
    assert flags.stdout == own + "\n"
