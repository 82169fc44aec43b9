"""Captions say which interval a table holds, and several fits share one table and one plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typesetting import assert_fits_the_page, needs_latex

import ietdmfc as mf

MODEL = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
PATHS = np.array([[0.0, 1.5, 8.0], [0.0, 0.5, 4.0]])
BOX = mf.Box(0, 1.8)


def bayes(**options):
    return mf.fit(MODEL, PATHS, method="bayes", route="direct", **options)


def test_a_caption_names_the_interval_and_the_prior():
    bounded = mf.fit(MODEL, PATHS, error_set=BOX)
    assert "95% envelope confidence" in bounded.table().title
    assert "90% profile-likelihood confidence" in bounded.table(0.1, interval="profile").title
    assert "Student's t" in mf.fit(MODEL, PATHS, estimate_noise=True).table().title
    assert bayes().table().title.endswith("credible intervals, under a flat prior")
    title = bayes(prior=mf.GaussianPrior(1, 9), error_set=BOX).linear([2]).table().title
    assert title.endswith("Gaussian prior with mean 1 and SD 3, confined to the error set")


def test_fits_stand_side_by_side_with_their_own_numbers():
    fits = {"MLE": mf.fit(MODEL, PATHS, error_set=BOX), "Bayes": bayes()}
    both = mf.side_by_side(fits, interval={"MLE": "wald"})
    first = "| 1 | theta | 1.80 (0.50) | [0.82, 2.78] | 2.00 (0.50) | [1.02, 2.98] |"
    assert first in both.table().to_markdown().splitlines()
    wanted = [fits["MLE"].conf_int(0.1, interval="wald")[:, 0], fits["Bayes"].conf_int(0.1)[:, 0]]
    assert_allclose(both.table(0.1).to_frame()[["lower", "upper"]], np.vstack(wanted))
    drawn = [[line[:, 0] for line in lines.get_segments()] for lines in both.plot_intervals(0.1).collections]
    assert_allclose(drawn, wanted)


def test_what_a_fit_lacks_is_blank():
    each = mf.fit(MODEL, PATHS)
    both = mf.side_by_side({"Each": each, "Pooled": mf.fit(MODEL, PATHS, method="pooled")})
    assert "| pooled | theta |  |  | 1.50 (0.35) | [0.81, 2.19] |" in both.table().to_markdown()
    assert len(both.plot_intervals().get_yticks()) == 3
    with pytest.raises(mf.InputError, match="running estimate"):
        mf.side_by_side({"Running": each.running()})
    with pytest.raises(mf.InputError, match="is a posterior"):
        mf.side_by_side({"Bayes": bayes()}, interval={"Bayes": "wald"})


def test_fits_of_one_agent_share_their_rows_whatever_they_call_it():
    fits = {"Alone": mf.fit(MODEL, PATHS[:1]), "Pooled": mf.fit(MODEL, PATHS[:1], method="pooled")}
    rows = mf.side_by_side(fits).table().to_markdown().splitlines()
    assert "| theta | 2.00 (0.50) | [1.02, 2.98] | 2.00 (0.50) | [1.02, 2.98] |" in rows


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((1469.2, 1280.0, 252.3, 5987.0), "[250, 6000]"),
        ((0.5, 1.3, 0.0312, 6.04), "[0.031, 6.0]"),
        ((1.0, 0.5, 0.02, 1.98), "[0.02, 1.98]"),
        ((0.5, 1.3, -0.0312, 6.04), "[0.0, 6.0]"),
    ],
)
def test_a_skewed_interval_does_not_seem_to_reach_zero(numbers, shown):
    frame = pd.DataFrame([numbers], columns=["estimate", "std_error", "lower", "upper"])
    assert shown in mf.Table(frame).to_markdown()


@needs_latex
def test_fits_and_the_signs_of_their_notes_compile(tmp_path):
    both = mf.side_by_side({"MLE": mf.fit(MODEL, PATHS, error_set=BOX), "Bayes": bayes()}).table()
    assert_fits_the_page([both.format(notes="σ ∼ N, θ ∈ Λ, D Dᵀ ∝ ∫ ‖x‖², 0⁺, …")], tmp_path)


def test_many_agents_display_as_the_spread_of_their_estimates():
    result = mf.fit(MODEL, np.outer(np.arange(21), [0, 1, 4]), check=False)
    row = repr(result).splitlines()[3].split()
    assert row[1:] == ["21", "0.00", "10.00", "20.00", "10.00", "6.20", "0.50"]
    assert len(result.summary().to_frame()) == 21
