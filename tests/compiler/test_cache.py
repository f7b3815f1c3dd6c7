import os
import sys

import numpy as np
import pytest

from jaxpp.compiler import building, cache, cpu
from jaxpp.compiler.executable import Launch
from tests.compiler.support import ports

X = np.arange(3.0)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners, modes and pipes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """Builds and runs a function, and says which of the costly steps that took."""
    steps, machine_code = [], cpu.machine_code
    monkeypatch.setattr(cpu, "machine_code", lambda *a: steps.append("compile") or machine_code(*a))

    def run(factor=2.0, name="double"):
        steps.clear()
        built = building.build(
            lambda x: steps.append("trace") or {"y": (factor * x,)}, ports([X]), name
        )
        launch = Launch(built.executable, len(X), [X])
        launch.work()
        np.testing.assert_array_equal(launch.results, [factor * X])
        assert built.structure == {"y": (0,)}
        return " ".join(steps)

    return run


def test_named_code_is_found_without_tracing_and_other_code_by_its_program(work):
    assert [work(), work()] == ["trace compile", ""]
    assert [work(3.0, None), work(3.0, None)] == ["trace compile", "trace"]
    assert work(4.0, None) == "trace compile"


def test_other_versions_and_processors_share_nothing(work, monkeypatch):
    work()
    with monkeypatch.context() as patch:
        patch.setattr(building, "_surroundings", lambda: "a later release")
        assert work() == "trace compile"
    here = cpu.host()
    other = cpu.Target(here.architecture, here.system, "generic", here.features)
    monkeypatch.setattr(cpu, "host", lambda: other)
    assert work() == "trace compile"


def _flipped(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def _replaced_by(make):
    return lambda path, _: (path.unlink(), make(path))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path, _: os.truncate(path, 0),
        lambda path, _: os.truncate(path, path.stat().st_size // 2),
        lambda path, _: _flipped(path, 40),
        lambda path, _: _flipped(path, -300),
        lambda path, other: path.write_bytes(other.read_bytes()),
        _replaced_by(os.mkdir),
        pytest.param(_replaced_by(lambda path: os.mkfifo(path)), marks=posix),
        pytest.param(_replaced_by(lambda path: path.symlink_to(path)), marks=posix),
        pytest.param(lambda path, _: path.chmod(0o666), marks=posix),
    ],
)
def test_a_spoilt_entry_is_ignored_and_replaced(work, folder, spoil):
    work(3.0, "triple")
    [other] = folder.iterdir()
    work()
    [path] = set(folder.iterdir()) - {other}
    spoil(path, other)
    assert [work(), work()] == ["trace compile", ""]
    assert set(folder.iterdir()) == {path, other}


@posix
def test_another_users_entry_is_not_run(work, monkeypatch):
    work()
    monkeypatch.setattr(os, "getuid", lambda uid=os.getuid(): uid + 1)  # noqa: B008
    assert work() == "trace compile"


def test_a_folder_that_cannot_be_written_only_costs_time(work, folder):
    folder.write_text("a file is in the way")
    assert [work(), work()] == ["trace compile"] * 2


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_FOLDER", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, None, bytes(1000))
        os.utime(next(folder.glob(f"{key}.*")), (age, age))
    (folder / "thesis.txt").write_bytes(bytes(5000))
    assert cache.read("a")
    cache.write("d", None, bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "thesis"]
