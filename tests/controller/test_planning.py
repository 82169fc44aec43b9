"""The planner against trying every schedule."""

from itertools import combinations

import numpy as np
import pytest
from closed_loop import matrix, paper

import ietdmfc as mf
from ietdmfc.controller.correction.attempts import attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.forecast import expect
from ietdmfc.controller.operations import sample_game
from ietdmfc.controller.planning import programme

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ScheduleWarning")

SCENARIOS = {
    "paper": paper(step=0.2, modify_at=()),
    "noisy": paper(step=0.21, modify_at=(), D=3),
    "matrix": matrix(10, step=0.1, modify_at=()),
    "noisy matrix": matrix(10, seed=5, n=3, m=1, noise=0.5, step=0.1, modify_at=()),
}


@pytest.mark.parametrize("estimator", ["mle", "carry"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_plan_is_the_best_of_all_schedules(name, estimator):
    sampled, population = sample_game(SCENARIOS[name])
    strategy = Strategy(sampled.game, estimator)
    for count in (1, 2, 3):
        regrets = {}
        for indices in combinations(range(2, len(sampled.times) - 1), count):
            attempts = attempt_modifications(strategy, sampled, np.array(indices))
            if all(one.outcome == "modified" for one in attempts):
                forecast = expect(sampled, population, attempts, None)
                regrets[forecast.modify_at] = forecast.regret
        plan = mf.plan(SCENARIOS[name], count, estimator=estimator, limit=True)
        assert plan.modify_at == min(regrets, key=regrets.get)
        assert plan.regret == pytest.approx(min(regrets.values()))


@pytest.mark.parametrize("estimator", ["mle", "carry"])
@pytest.mark.parametrize("scenario", [paper(step=0.008, modify_at=()), matrix(10, step=0.005)])
def test_the_thinned_search_loses_next_to_nothing(scenario, estimator, monkeypatch):
    full = mf.plan(scenario, 4, estimator=estimator, limit=True)
    monkeypatch.setattr(programme, "MOST_CANDIDATES", 60)
    thinned = mf.plan(scenario, 4, estimator=estimator, limit=True)
    assert len(thinned.modify_at) == 4
    assert full.regret * (1 - 1e-9) <= thinned.regret <= full.regret * (1 + 1e-4)


def test_a_grid_is_filled_as_far_as_each_estimator_can():
    scenario = SCENARIOS["paper"]
    assert mf.plan(scenario, 0).modify_at == ()
    assert mf.plan(scenario, 8, estimator="carry").modify_at == tuple(scenario.times[2:-1])
    assert len(mf.plan(scenario, 4).modify_at) == 4
    for count, estimator in ((5, "mle"), (9, "carry")):
        with pytest.raises(mf.NotIdentifiedError, match="no room"):
            mf.plan(scenario, count, estimator=estimator)


@pytest.mark.parametrize(("count", "message"), [(-1, "at least 0"), (1.5, "whole"), (10, "Ask for fewer")])
def test_a_bad_number_of_modifications_is_refused(count, message):
    with pytest.raises(mf.InputError, match=message):
        mf.plan(SCENARIOS["paper"], count)
