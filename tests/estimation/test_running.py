"""The estimate as observations accrue, against fitting each beginning of the path afresh."""

import numpy as np
import pytest
from games import paper_game, random_game
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError, NotIdentifiedError
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box

TIMES = np.linspace(0, 1, 9)


@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IetdmfcWarning")
@pytest.mark.parametrize(
    ("finite", "options"),
    [(None, {}), (4, {}), (None, {"error_set": Box(-1.2, 1.2)}), (4, {"estimate_noise": True})],
)
def test_the_running_estimate_equals_refits(finite, options):
    game, beliefs = random_game(3, 2, 1), np.arange(6.0).reshape(3, 2)
    model = game.transitions(TIMES, finite=finite)
    paths = model.simulate(0, 1, belief=beliefs, seed=0).copy()
    paths[1, [0, 4], [1, 0]] = np.nan
    result = fit(model, paths, belief=beliefs, **options)
    running, fields = result.running(), result.running(mean_field=True)
    assert running.params.shape == (3, 8, 4)
    assert np.isnan(running.params[:, 0]).all()
    for last in range(3, 9):
        start = fit(
            game.transitions(TIMES[: last + 1], finite=finite),
            paths[:, : last + 1],
            belief=beliefs,
            **options,
        )
        assert_allclose(running.params[:, last - 1], start.params, rtol=1e-6, atol=1e-8)
        assert_allclose(running.conf_int()[:, last - 1], start.conf_int(), rtol=1e-6, atol=1e-8)
        assert_allclose(fields.conf_int()[:, last - 1], start.mean_field().conf_int(), rtol=1e-6, atol=1e-8)
    assert_allclose(result.running(TIMES[[4, 8]]).params, running.params[:, [3, 7]], rtol=1e-8)


def test_the_table_of_a_running_estimate_has_a_row_for_each_time():
    model = paper_game().transitions(TIMES)
    running = fit(model, model.simulate(0, 1, belief=1, seed=1), belief=1).running()
    frame = running.table().to_frame()
    assert frame["t"].tolist() == np.repeat(TIMES[1:], 2).tolist()
    assert_allclose(frame.query("parameter == 'private_error'")["estimate"], running.params[:, 1])


def test_times_that_give_no_running_estimate_are_refused():
    game = paper_game()
    with pytest.raises(NotIdentifiedError, match="later times"):
        fit(game.transitions(TIMES), TIMES, belief=1, check=False).running([0])
    with pytest.raises(InputError, match="same times"):
        fit(game.transitions_for([TIMES, TIMES[1:]]), [TIMES, TIMES[1:]], belief=1, check=False).running()
