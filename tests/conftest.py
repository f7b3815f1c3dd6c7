import os

os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import matplotlib.pyplot as plt
import pytest

import jaxpp  # noqa: F401  (sets float64 and the XLA flags before any computation)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _cache_folder(tmp_path_factory):
    os.environ["JAXPP_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Each kernel maps memory, and Linux limits the number of mappings of a process."""
    yield
    with open("/proc/self/maps" if os.path.exists("/proc/self/maps") else os.devnull) as maps:
        if sum(1 for _ in maps) > 30_000:
            jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
