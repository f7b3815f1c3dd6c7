import pytest

from jaxpp.cli import main


@pytest.fixture
def run_here(monkeypatch, capsys, tmp_path):
    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("jaxpp.cli.common.use_disk_cache", lambda: None)
        monkeypatch.setattr("sys.argv", ["jaxpp", *arguments])
        return main.run(), *capsys.readouterr()

    return run
