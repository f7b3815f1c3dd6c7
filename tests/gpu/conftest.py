import pytest

from tests.gpu import libcuda
from tests.gpu.stand_in import Driver


@pytest.fixture
def gpus(monkeypatch):
    """Makes a made-up driver with those GPUs in use. It must be left clean."""
    if not libcuda.IS_POSSIBLE:
        pytest.skip("the made-up driver needs x86-64 Linux and a C compiler")
    made = []

    def install(which=1):
        made.append(Driver(monkeypatch, which))
        return made[-1]

    libcuda.served.crashes.clear()
    yield install
    assert not libcuda.served.crashes, libcuda.served.crashes[0]
    for driver in made:
        assert not driver.overruns and not driver.pooled
        assert driver.fault or not (driver.live or driver.streams)
