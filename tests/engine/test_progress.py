import sys
from types import SimpleNamespace

import pytest

from jaxpp.engine.progress import progress_bar


@pytest.mark.parametrize(
    ("shell", "bars"),
    [(None, 0), (SimpleNamespace(), 0), (SimpleNamespace(kernel=object()), 1)],
    ids=["script", "terminal IPython", "notebook"],
)
def test_the_notebook_bar_needs_a_running_kernel(monkeypatch, capsys, shell, bars):
    shown = []
    display = SimpleNamespace(display=lambda bar, display_id: shown.append(bar))
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with progress_bar(True, 10) as report:
        report(5)
    assert len(shown) == bars and not capsys.readouterr().out
