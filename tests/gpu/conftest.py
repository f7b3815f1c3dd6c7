import pytest

from tests.gpu.stand_in import Driver


@pytest.fixture
def gpus(monkeypatch):
    """Makes a stand-in driver with that many GPUs. It must be left clean."""
    made = []

    def install(count=1):
        made.append(Driver(monkeypatch, count))
        return made[-1]

    yield install
    assert not any(driver.live or driver.overruns for driver in made)
