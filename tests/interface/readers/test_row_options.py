"""Choosing rows, missing-value codes, repeated times, times across, and headers of several lines."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.DataWarning")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return mf.read_observations(tmp_path / "a.csv", **options)

    return read


DOSES = "t,x,Event ID,ok,site\n0,dose,1,TRUE,N\n1,1.5,0,TRUE,N\n2,2.5,0,FALSE,S\n3,3.5,,TRUE,007\n"


@pytest.mark.parametrize(
    ("where", "times", "note"),
    [
        (
            "`Event ID` == 0",
            [1, 2],
            "1 row(s) for which --where lacks a value were left out, the first at line 5",
        ),
        ("event_id == 0 or site == '007'", [1, 2, 3], "kept 3 of 4"),
        ("OK and 0 < t <= 3", [1, 3], "kept 2 of 4"),
        ("t > 0 and site != 's'", [1, 2, 3], "which no row holds. Did you mean 'S'"),
    ],
)
def test_where(read, where, times, note):
    found = read(DOSES, where=where)
    assert (found.times.tolist(), (found.states.ravel() - 0.5).tolist()) == (times, times)
    assert note in " ".join(found.notes)


def test_where_on_a_table_with_no_header_and_on_a_frame(read):
    assert read("0,1.5,1\n1,2.5,0\n", time=1, state=2, where="`3` == 0").times.tolist() == [1]
    frame = pd.DataFrame({"t": [0, 1, 2], "x": 1.0, "id": [4, None, 5]})
    assert mf.read_observations(frame, where="id != '' and id != '5'").times.tolist() == [0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("t > 9", "none of its 4 rows"),
        ("ok", "line 2, column 'x': 'dose'.*--missing.*--where"),
        ("site == 1", "line 2, column 'site'"),
        ("site == N", "quotation marks"),
        ("sight == 'N'", "--where.*Did you mean 'site'"),
        ("ok = 1", "Write =="),
    ],
)
def test_where_refusals(read, where, message):
    with pytest.raises(mf.InputError, match=message):
        read(DOSES, where=where)


def test_a_refusal_after_where_gives_the_line_of_the_file(read):
    with pytest.raises(mf.InputError, match="line 4, column 'x': 'bad'"):
        read("t,x\n0,junk\n1,1\n2,bad\n", where="t > 0")


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        (["-99.9900", "-9.999e1"], -99.99),
        (["-99,99", "-999"], ["-99,99", -999]),
        (["blq", "-"], ["BLQ", "-"]),
        (["Inf", "1e20"], ["inf", "1e+20"]),
        (["0", "0"], 0),
    ],
)
def test_missing_codes_spare_the_times(read, cells, codes):
    found = read(f"t;x\n-999;5\n0;6\n1;{cells[0]}\n2;{cells[1]}\n3;7\n", missing=codes)
    assert (found.times.tolist(), found.states.ravel().tolist()) == ([-999, 0, 3], [5, 6, 7])


VALUES = st.none() | st.integers(-9, 9)


@given(
    st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 3), st.integers(-9, 9), VALUES), max_size=12),
    st.sampled_from(["first", "last", "mean"]),
)
def test_repeats_agree_with_pandas(rows, rule):
    frame = pd.DataFrame([("a", 0, 1, 1), *rows], columns=["agent", "t", "x1", "x2"]).astype({"x2": float})
    found = mf.read_observations(frame, repeats=rule)
    expected = frame.groupby(["agent", "t"]).agg(rule).reset_index("t")
    assert_allclose(np.column_stack([found.times, found.states]), expected.to_numpy(), atol=1e-14)


@pytest.mark.parametrize(
    ("above", "options", "times"),
    [
        ("name,id,2001,2002,2004", {"agent": "id"}, [2001, 2002, 2004]),
        (
            '"Source","Bank"\n\n"Updated","2024-06-28"\nname,id,2001,2002,2004,',
            {"agent": "id"},
            [2001, 2002, 2004],
        ),
        ("name,agent,2001 [YR2001],2002 [YR2002],2004 [YR2004]", {"origin": 2000}, [1, 2, 4]),
        ("name,id,X0,X0.5,X10", {"agent": 2}, [0, 0.5, 10]),
        ("name,id,0h,1.5h,24h", {"agent": "id"}, [0, 1.5, 24]),
        ("iso3,id,week_-1,week_0,week_12", {"agent": "id"}, [-1, 0, 12]),
        ("name,id,1/22/20,1/23/20,2/1/20", {"agent": "id", "time_unit": "days"}, [0, 1, 10]),
        ("name,id,2020-01,2020-02,2020-04", {"agent": "id", "time_unit": "calendar-months"}, [0, 1, 3]),
        (
            "name,id,2020M01,2020M02,2020M04",
            {"agent": "id", "time_unit": "days", "date_format": "%YM%m"},
            [0, 31, 91],
        ),
    ],
)
def test_times_across(read, above, options, times):
    end = "," if above.endswith(",") else ""
    found = read(f"{above}\nNorth,N,1.5,2.5,3.5{end}\nSouth,S,,5,6{end}\n", times_across=True, **options)
    assert (found.agents, found.times.tolist()) == (("N", "S"), times * 2)
    assert_array_equal(found.states.ravel(), [1.5, 2.5, 3.5, NAN, 5, 6])


def test_times_across_without_ids_with_inputs_and_from_a_pivot(read):
    assert read("0 0.5 1\n7 8 9\n4 5 6\n", times_across=True).agents == ("1", "2")
    found = read("id,dose,belief,0,1\na,5,9,1,2\nb,6,8,3,4\n", times_across=True, inputs=["dose"])
    assert found.agents == ("a", "b")
    assert (found.inputs["dose"].tolist(), found.beliefs.tolist()) == ([5, 5, 6, 6], [[9], [8]])
    long = pd.DataFrame({"agent": list("aabb"), "t": [0.0, 0.5] * 2, "x": [1.0, 2, 3, 4]})
    found = mf.read_observations(long.pivot(index="agent", columns="t", values="x"), times_across=True)
    assert (found.times.tolist(), found.states.ravel().tolist()) == ([0, 0.5] * 2, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,0,1\na,1,2\na,1,3\n", {"agent": "id"}, "line 3, column '1'.*--repeats"),
        ("id,0,5\na,1,2\n", {"horizon": 2}, "header's '5' is t = 5"),
        ("id,0,1\na,1,2\n", {"dimension": 2}, "one number for each agent and time"),
        ("id,0,1\na,1,2\n", {"wide": True}, "Keep one"),
        ("id,0,1\na,1,2\n", {"time": "id"}, "Leave out --time"),
        ("t,x\n0,1\n1,2\n", {}, "two or more times"),
        ("agent,t,x\na,0,1\na,1,2\n", {}, "two or more times"),
        ("id,2020-01-01,2020-01-02\na,1,2\n", {}, "--time-unit"),
    ],
)
def test_times_across_refusals(read, text, options, message):
    with pytest.raises(mf.InputError, match=message):
        read(text, times_across=True, **options)


@pytest.mark.parametrize(
    ("above", "rows", "options"),
    [
        (
            "LABEL,TRACK_ID,POSITION_X,POSITION_T\nLabel,Track ID,X,T\nLabel,Track ID,X,T\n,,(um),(sec)\n",
            "ID1,0,1.5,0\nID2,0,2.5,1\n",
            {"agent": "TRACK_ID", "time": "POSITION_T", "state": "POSITION_X"},
        ),
        (
            "Price,Close,Close\nTicker,AAA,BBB\nDate,,\n",
            "0,9,1.5\n1,9,2.5\n",
            {"time": "Date", "state": "Close BBB"},
        ),
        ("Price,Close\nTicker,AAA\nDate,\n", "0,1.5\n1,2.5\n", {"state": "Close"}),
        (",x,y\n,m,m\nt,,\n", "0,1.5,9\n1,2.5,9\n", {}),
        ("t,x,y\ns,,\n", "0,1.5,9\n1,2.5,9\n", {}),
    ],
)
def test_a_header_of_several_lines(read, above, rows, options):
    found = read(above + rows, **options)
    assert (found.times.tolist(), found.states.ravel().tolist()) == ([0, 1], [1.5, 2.5])


@pytest.mark.parametrize("first", ["a,low,high", "b,failed,failed", "7,low,high"])
def test_a_first_row_of_data_is_not_taken_for_more_of_the_header(read, first):
    with pytest.raises(mf.InputError, match="line 2"):
        read(f"agent,t,x\n{first}\na,0,1\na,1,2\na,2,2\n")


@pytest.mark.parametrize("end", ["2,3.", "2", "2,3\n\n", '"2', "\0"])
def test_only_a_last_line_may_be_unfinished(read, end):
    whole = "t,x,battery\n0,1.5,12\n1,2.5,12\n"
    found = read(whole + end)
    assert found.times.tolist() == [0, 1]
    assert "the last line, 4" in found.notes[0]
    with pytest.raises(mf.InputError, match="line 4"):
        read(f"{whole}{end}\n3,4.5,12\n")
