"""Generated models in real units, against SciPy and against their own rewritings."""

import pytest

from experiments.pairs.trial import RIGHT, trial


@pytest.mark.slow
@pytest.mark.parametrize("design", [1, 5, 13, 17, 19, 28, 31, 37, 41, 44, 1000, 1005, 1011, 1015])
def test_a_pair_of_features_is_right_however_it_is_written(design):
    assert [outcome for outcome in trial(design, 4) if outcome.word != RIGHT] == []
