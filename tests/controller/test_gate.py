"""The gate: postponement, flags and calibration."""

import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from closed_loop import matrix, paper

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore:This schedule is forecast to do worse")


def std_error(scenario, first, last):
    """The standard error of the mean field from a fit of the segment alone."""
    model = scenario.transitions(scenario.times[first : last + 1])
    return mf.Method("wls")(model, np.zeros((1, last - first + 1, 1)), 0.0, None).mean_field().bse.item()


def test_a_modification_waits_for_the_first_time_that_is_precise_enough():
    scenario = paper(modify_at=(0.02, 0.1, 1.0))
    rows = mf.run(scenario, gate=mf.Gate(std_error=0.5), replications=20).modifications.frame
    assert list(rows.scheduled) == [0.02, 1.0]
    assert rows.t[1] == 1.0
    first = round(rows.t[0] / 0.02)
    assert std_error(scenario, 0, first) <= 0.5 < std_error(scenario, 0, first - 1)
    assert abs(rows.state_rmse[0] - std_error(scenario, 0, first)) < 4 * rows.mcse[0]


def test_each_coordinate_has_its_own_demand():
    scenario = matrix(10, modify_at=[0.1])
    first, second, both = (
        mf.forecast(scenario, gate=mf.Gate(std_error=most)).modify_at[0]
        for most in ([0.3, 1e9], [1e9, 0.3], 0.3)
    )
    assert first != second
    assert both == max(first, second)


def test_a_gate_that_never_opens_keeps_the_belief_and_says_so():
    scenario = paper(step=0.1)
    with pytest.warns(mf.ScheduleWarning, match="never as precise"):
        run = mf.run(scenario, modify_at=[0.5, 1], gate=mf.Gate(std_error=1e-3), replications=3)
    assert list(run.modifications.frame.outcome) == ["imprecise", "imprecise"]
    assert run.regret == mf.run(scenario, modify_at=[], replications=3).regret


def test_flags_come_at_their_stated_rate():
    gate = mf.Gate(alpha=0.05)
    for scenario, estimator in ((paper(2000), "mle"), (matrix(2000, n=3), "carry")):
        rows = mf.run(scenario, estimator=estimator, gate=gate, replications=5).modifications.frame
        assert np.abs(rows.flagged - 0.05).max() < 4 * np.sqrt(0.05 * 0.95 / 10_000)
    assert mf.run(paper(), replications=1).modifications.frame.flagged.isna().all()


@pytest.mark.parametrize(("noise", "flagged"), [(0.1, range(3)), (0.2, range(18, 21)), (0.05, range(18, 21))])
def test_a_wrong_noise_level_is_flagged(noise, flagged):
    game, times = paper().model, np.linspace(0, 1, 41)
    paths = replace(game, D=noise).transitions(times).simulate(0, [10, 10], belief=10, agents=20, seed=0)
    count = 0
    for path in paths:
        agent = mf.Agent(game, 10, [1], gate=mf.Gate())
        count += [agent.observe(*pair) for pair in zip(times, path, strict=True)][-1].flagged
    assert count in flagged


@pytest.fixture(scope="module")
def pair():
    """Two agents, whose long second segment the likelihood for N → ∞ gets wrong."""
    return paper(2, step=0.1, modify_at=(0.2, 1.9))


@pytest.fixture(scope="module")
def study(pair, tmp_path_factory):
    folder = tmp_path_factory.mktemp("coverage")
    with patch.object(mf.Study, "figures", dict):
        mf.coverage_study(pair, replications=50, levels=[0.95], agents=[2]).save(folder)
    return mf.load_study(folder)


def test_a_stored_study_makes_each_segments_interval_cover(pair, study):
    def coverage(calibration):
        run = mf.run(pair, gate=mf.Gate(calibration=calibration), replications=5000)
        return run.modifications.frame.coverage.to_numpy()

    allowed = 4 * np.sqrt(0.95 * 0.05 / 5000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mf.ModelWarning)
        assert np.abs(coverage(study) - 0.95).max() < allowed
        assert np.abs(coverage(None) - 0.95).max() < allowed
    with pytest.warns(mf.ModelWarning, match="too small"):
        assert coverage(1)[1] < 0.95 - allowed
    # The factor for the whole horizon is far too large for the first segment.
    assert coverage(study.interval_factor())[0] > 0.95 + allowed


def test_a_segment_that_the_study_lacks_gets_its_largest_factor_with_a_warning(pair, study):
    def width(**options):
        agent = mf.Agent(pair.model, 1.0, [0.5], **options)
        event = [agent.observe(time, 0.0) for time in (0, 0.25, 0.5)][-1]
        return (event.upper - event.lower).item()

    with pytest.warns(mf.ModelWarning, match="no factor for the segment from t = 0 to 0.5"):
        assert width(gate=mf.Gate(calibration=study)) / width() == pytest.approx(study.interval_factor())
    with pytest.warns(mf.ModelWarning, match="no factor for the segment"):
        mf.forecast(pair, modify_at=[0.5], gate=mf.Gate(calibration=study))
    with pytest.warns(mf.ModelWarning, match="study is not used"):
        assert width(gate=mf.Gate(calibration=study), estimator="carry") == width(estimator="carry")


@pytest.mark.parametrize("error_set", [None, mf.Box(-50, 50)])
def test_a_number_scales_the_intervals_and_the_precision_but_not_the_estimates(error_set):
    scenario = paper(5, error_set=error_set)
    plain, wide = (mf.run(scenario, gate=mf.Gate(calibration=c), replications=1).trace for c in (1, 2))
    np.testing.assert_array_equal(wide.predictions, plain.predictions)
    np.testing.assert_allclose(wide.upper - wide.lower, 2 * (plain.upper - plain.lower))
    gates = [mf.Gate(std_error=most, calibration=c) for most, c in ((0.5, 1), (1, 2), (1, 1))]
    times = [mf.forecast(scenario, gate=gate).modify_at for gate in gates]
    assert times[0] == times[1] != times[2]


def test_a_study_of_something_else_is_refused(pair, study):
    gate = mf.Gate(calibration=study)
    with pytest.raises(mf.InputError, match="another D"):
        mf.Agent(paper(D=0.2).model, 0.0, gate=gate)
    with pytest.raises(mf.InputError, match="7 agents"):
        mf.Agent(pair.model, 0.0, gate=gate, agents=7)
    with pytest.raises(mf.InputError, match=r"level 0\.9"):
        mf.run(pair, gate=gate, level=0.9)


@pytest.mark.parametrize(
    "options",
    [{"std_error": 0}, {"std_error": np.inf}, {"alpha": 5}, {"calibration": -1}, {"calibration": "folder"}],
)
def test_a_bad_gate_is_refused(options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        mf.Gate(**options)
