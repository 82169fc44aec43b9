"""The log of a closed loop, and its fit segment by segment."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_loop import matrix, paper
from command import invoke
from held_loop import TALL, device
from numpy.testing import assert_allclose

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ScheduleWarning")

HELD = device(paper(3, step=0.1, modify_at=(0.4, 1.0)), 0.02)


@pytest.fixture(scope="module")
def log():
    return mf.simulate(HELD, closed_loop=True, seed=0)


@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IetdmfcWarning")
@pytest.mark.parametrize(("sensor", "hold"), [(None, False), (TALL, False), (TALL, True)])
def test_the_fit_of_a_log_gives_the_agents_own_estimates(sensor, hold):
    # The first modification is due after one step, which identifies nothing, so it is not made.
    scenario = device(matrix(4, modify_at=(0.05, 0.3, 0.6), error_set=mf.Box(-3, 3)), sensor, hold)
    table, run = mf.simulate(scenario, closed_loop=True, seed=3), mf.run(scenario, replications=1, seed=3)
    assert_allclose(table.filter(regex="^x"), np.concatenate(run.trace.readings))
    with pytest.warns(mf.DataWarning, match="No belief changes at t = 0.05"):
        fit = mf.fit_observations(scenario, table, segments=True)
    assert fit.active.any()
    assert fit.sample.labels[:4] == ("1 [0, 0.3]", "1 [0.3, 0.6]", "1 [0.6, 1]", "2 [0, 0.3]")
    assert_allclose(
        fit.mean_field().params.reshape(4, 3, 2)[:, :2], run.trace.predictions[:, [6, 12]], atol=1e-7
    )


def test_a_missing_row_at_a_modification_is_a_missed_reading(log):
    missed = mf.fit_observations(HELD, log.assign(x=log.x.mask(log.t == 0.4)), segments=True, check=False)
    absent = mf.fit_observations(HELD, log[log.t != 0.4], segments=True, check=False)
    assert_allclose(absent.params, missed.params)
    assert np.abs(absent.params - mf.fit_observations(HELD, log, segments=True).params).max() > 0.01


def test_a_log_may_hold_the_running_prediction(log):
    predictions = mf.run(HELD, replications=1, seed=0).trace.predictions.ravel()
    running = mf.fit_observations(HELD, log.assign(w=predictions), belief="w", segments=True)
    assert_allclose(running.params, mf.fit_observations(HELD, log, segments=True).params)


def test_an_initial_law_is_not_applied_to_every_segment(log):
    given = replace(HELD, initial=mf.Initial("given", mean=0, cov=0.1))
    assert_allclose(*(mf.fit_observations(one, log, segments=True).params for one in (given, HELD)))


def test_each_segment_is_pooled_apart_also_with_an_unknown():
    scenario = device(paper(30, step=0.1, modify_at=[0.4]), 0.02)
    table, run = mf.simulate(scenario, closed_loop=True, seed=0), mf.run(scenario, replications=1, seed=0)
    unknown = replace(scenario, sensor=mf.Sensor(noise="V"), unknown={"V": mf.Unknown(start=0.05, lower=0)})
    for fitted in (scenario, unknown):
        fits = mf.fit_observations(fitted, table, method="pooled", finite=30, segments=True)
        for fit, first in zip(fits, (0, 4), strict=True):
            z = run.trace.mean_field[first, 0]
            truth = [run.trace.predictions[:, first].mean() - z, z, 0.02][: len(fit.params)]
            assert (np.abs(fit.params - truth) < 4 * fit.bse).all()


def test_a_log_that_contradicts_the_schedule_is_refused(log):
    late = log.assign(belief=log.groupby("agent").belief.shift().bfill().where(log.t > 0, log.belief))
    refused = {
        "changes at t = 0.5, where the schedule has no modification": (HELD, late, {}),
        "no belief at t = 0.4": (HELD, log.assign(belief=log.belief.mask(log.t == 0.4)), {}),
        "agent '2' did not": (HELD, log.assign(belief=log.belief.mask(log.agent == 2, 5.0)), {}),
        "must be in the table": (HELD, log, {"belief": 3.0}),
        "does not give the belief": (HELD, log.drop(columns="belief"), {}),
        "Add modify_at": (replace(HELD, schedule=mf.Schedule(0.1, hold=True)), log, {}),
        r"needs a \[game\]": (mf.example("ou"), log, {}),
    }
    for message, (scenario, table, options) in refused.items():
        with pytest.raises(mf.InputError, match=message):
            mf.fit_observations(scenario, table, segments=True, **options)
    with pytest.warns(mf.DataWarning, match="starts within a segment"):
        mf.fit_observations(HELD, log[log.t > 0.65], segments=True, check=False)


def test_the_commands(cases, tmp_path):
    scenario, path = tmp_path / "held.toml", tmp_path / "log.csv"
    scenario.write_text((cases / "held.toml").read_text().replace("agents = 100", "agents = 3"))
    truth = invoke("simulate", scenario, "--closed-loop", "--out", path, "--json").json["truth"]
    fits = invoke("fit", scenario, path, "--segments", "--out", tmp_path / "fits.csv", "--json").json["fits"]
    wanted = [(agent, *span) for agent in "123" for span in ((0, 0.1), (0.1, 1), (1, 2))]
    for rows in (truth, fits):
        assert [(row["agent"], row["start"], row["end"]) for row in rows] == wanted
    beliefs = pd.read_csv(path).query("t in (0.1, 1)").belief
    assert_allclose([fit["mean_field"]["estimate"][0] for fit in fits if fit["end"] < 2], beliefs)
    for fit, row in zip(fits, truth, strict=True):
        assert (np.abs(np.subtract(fit["estimate"], row["theta"])) < 5 * np.array(fit["std_error"])).all()
    assert list(pd.read_csv(tmp_path / "fits.csv").columns[:3]) == ["agent", "start", "end"]
    pooled = invoke("fit", scenario, path, "--segments", "--method", "pooled", "--finite", 3, "--json").json
    assert [(fit["start"], fit["end"]) for fit in pooled["fits"]] == [span[1:] for span in wanted[:3]]
    assert "--segments" in invoke("fit", scenario, path).err
    assert invoke("simulate", scenario, "--closed-loop", "--like", path).code == 2


def test_many_agents_are_summarised_segment_by_segment(cases, tmp_path):
    scenario, path = cases / "held.toml", tmp_path / "log.csv"
    invoke("simulate", scenario, "--closed-loop", "--out", path)
    rows = [line.split() for line in invoke("fit", scenario, path, "--segments").out.splitlines()]
    means = [float(row[4]) for row in rows if row[2:4] == ["mean_field", "100"]]
    beliefs = pd.read_csv(path).groupby("t").belief.mean()
    assert len(means) == 3
    # The median standard errors support one decimal and three.
    assert means[:2] == [round(beliefs[0.1], 1), round(beliefs[1.0], 3)]
