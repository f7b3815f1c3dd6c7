import os

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # each worker has one core, and idle threads spin

import hypothesis
import matplotlib.pyplot as plt
import pytest

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],  # which depends on the load
)
hypothesis.settings.load_profile("seeded")


# The longest files come first, so that neither worker ends alone on one of them.
LONGEST = (
    "test_pages", "test_backends", "test_process_noise", "test_noisy_verdicts", "test_papers",
    "test_random_verdicts", "test_support", "test_on_gpu", "test_settings", "test_experiments",
    "test_continuation", "test_cuda", "test_kernels", "test_packaging",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in LONGEST)


@pytest.fixture(scope="session", autouse=True)
def _cache_folder(tmp_path_factory):
    """Empty at first, and one for all workers."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    folder.mkdir(0o700, exist_ok=True)
    os.environ["JAXPP_CACHE_DIR"] = str(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
