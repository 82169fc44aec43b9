"""Tables as loggers, MATLAB and pandas hand them over."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.DataWarning")

HOURS, STATES = [0, 6, 30], [1.5, 2.25, -1]
STAMPS = pd.Timestamp("2024-01-30") + pd.to_timedelta(HOURS, "h")
UNIX = 1706572800 + 3600 * np.array(HOURS)


@pytest.fixture
def read(tmp_path):
    def read(times, above="t,x\n", **options):
        rows = "".join(f"{time},{state}\n" for time, state in zip(times, STATES, strict=True))
        (tmp_path / "a.csv").write_text(above + rows, encoding="utf-8")
        found = mf.read_observations(tmp_path / "a.csv", **options)
        assert found.states.ravel().tolist() == STATES
        return found

    return read


@pytest.mark.parametrize(
    "times",
    [
        *map(STAMPS.strftime, ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d_%H%M%S"]),
        *map(STAMPS.strftime, ["%Y%m%d %H:%M", "%Y-%m-%d_%H:%M:%S", '"%A, %B %d, %Y %H:%M"']),
        *(UNIX, UNIX + 0.25, UNIX * 1000 + 250, UNIX * 10**9),
        ["0 sec", "21600 sec", "1.08e+05 sec"],
        ["0 days", "0.25 days", "1.25 days"],
    ],
)
def test_timestamps(read, times):
    assert read(times, time_unit="hours").times.tolist() == HOURS


def test_unix_times_keep_their_fractions(read):
    found = read(1706572800000 + np.array([1, 20, 1300]), time_unit="s", origin="2024-01-30 00:00Z")
    assert_allclose(found.times, [0.001, 0.02, 1.3], rtol=1e-14)


@pytest.mark.parametrize("times", [UNIX, STAMPS.strftime("%Y%m%d%H%M%S")])
def test_digits_that_may_be_dates_are_not_taken_for_numbers_in_silence(read, times):
    assert "give --time-unit" in read(times).notes[0]


@pytest.mark.parametrize("units", ["s,m\n", "[h],[1/s]\n", '"TS","m"\n"","Smp"\n'])
def test_units_below_the_header(read, units):
    found = read(HOURS, "t,x\n" + units)
    assert found.times.tolist() == HOURS
    assert len(found.notes) == units.count("\n")


def test_files_joined_with_their_headers(read):
    found = read(HOURS, "t,x\n0,1.5\nt,x\n")
    assert found.times.tolist() == HOURS
    assert "repeat(s) of the header" in found.notes[0]


def test_times_along_the_first_row_are_pointed_out(tmp_path):
    np.savetxt(tmp_path / "a.txt", [np.arange(8), np.cos(np.arange(8))])
    assert any("transpose" in note for note in mf.read_observations(tmp_path / "a.txt", wide=True).notes)


def test_an_id_in_a_merged_cell_holds_for_all_its_rows(tmp_path):
    frame = pd.DataFrame({"agent": list("aaabbb"), "t": HOURS * 2, "x": STATES * 2})
    frame.set_index(["agent", "t"]).to_excel(tmp_path / "a.xlsx")
    found = mf.read_observations(tmp_path / "a.xlsx")
    assert (found.agents, found.starts.tolist(), found.times.tolist()) == (("a", "b"), [0, 3, 6], HOURS * 2)


def test_a_series_is_timed_by_its_index():
    assert mf.read_observations(pd.Series(STATES, np.array(HOURS, float))).times.tolist() == HOURS
    assert (
        mf.read_observations(pd.Series(STATES, STAMPS.to_period("h")), time_unit="h").times.tolist() == HOURS
    )


def test_a_fit_takes_the_options_of_the_reader(cases):
    scenario, frame = mf.example("paper"), pd.read_csv(cases / "paper.csv")[::-1]
    expected = mf.fit_observations(scenario, frame, check=False).params
    own = frame.set_axis(["who", "when", "level", "guess"], axis=1)
    for belief in ("guess", own.groupby("who")["guess"].first()):
        options = {"agent": "who", "time": "when", "state": "level", "belief": belief, "check": False}
        assert_array_equal(mf.fit_observations(scenario, own, **options).params, expected)
    with pytest.raises(mf.InputError, match="already read"):
        mf.fit_observations(scenario, mf.read_observations(frame), time="t")
