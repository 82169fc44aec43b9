import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ietdmfc.base.exceptions import DataWarning, InputError, LimitError
from ietdmfc.readers.observations import read_observations

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.base.exceptions.DataWarning")

CLEAN = "agent,t,x,belief\n007,0,0.25,1.5\n007,0.5,-1.125,1.5\n7,0,3,2\n7,1,4.5,2\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"agent": str})
NAN = np.nan


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("observations") / "a.csv"

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_observations(path, **options)

    return read


def assert_clean(found):
    assert found.agents == ("007", "7")
    assert found.starts.tolist() == [0, 2, 4]
    assert found.times.tolist() == [0, 0.5, 0, 1]
    assert found.states.tolist() == [[0.25], [-1.125], [3], [4.5]]
    assert found.beliefs.tolist() == [[1.5], [2]]


def r_table(delimiter):
    rows = (
        f'"{row}"{delimiter}"{a}"{delimiter}' + delimiter.join(map(str, rest))
        for row, a, *rest in FRAME.itertuples()
    )
    return "\n".join([delimiter.join(f'"{name}"' for name in FRAME), *rows])


FORMS = {
    "clean": CLEAN,
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal comma": CLEAN.replace(",", " ").replace(".", ","),
    "aligned": FRAME.to_string(index=False),
    "aligned by tabs": CLEAN.replace(",", "\t").replace("\n7\t", "\n7\t\t"),
    "padded": CLEAN.replace(",", " , "),
    "title": "Run 3, second attempt; 2024\n\nRate,100,,\nTime,12:30\n" + CLEAN,
    "long preamble": "# remark, with 3 commas, and; more, 1\n" * 300 + CLEAN,
    "comment header": "# made by a logger\n# " + CLEAN.replace(",", " "),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "fenced": "```csv\n" + CLEAN + "```\n",
    "empty rows": CLEAN.replace("\n", "\n\n \n,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("belief,", "belief"),
    "names": CLEAN.replace("agent,t,x,belief", " AGENT,Time (s),X ,Belief"),
    "pandas index": FRAME.to_csv(),
    "r index twice": FRAME.set_axis(range(1, 5)).reset_index(names="X").to_csv(index=False),
    "r table": r_table(" "),
    "r table with commas": r_table(","),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "text column": FRAME.assign(remark=['a, "b"; 1', "two\nlines", "", "é"]).to_csv(index=False),
    "ragged remarks": CLEAN.replace("belief", "belief,remark").replace("4.5,2", "4.5,2,late"),
    "any order": FRAME.iloc[[1, 3, 2, 0], ::-1].to_csv(index=False),
    "belief once": FRAME.assign(belief=[1.5, NAN, 2, NAN]).to_csv(index=False),
    "repeats": CLEAN + "007,0.50,-1.125,1.5\n7,1,NA,2\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form], dimension=1, horizon=1))


def test_frames_and_workbooks(read):
    assert read(CLEAN).notes == ()
    assert_clean(read_observations(FRAME))
    assert_clean(read_observations(FRAME.set_index(["agent", "t"])))
    out = io.BytesIO()
    FRAME.to_excel(out, startrow=2, startcol=1)
    assert_clean(read(out.getvalue()))


def test_own_names_and_positions(read):
    rows = CLEAN.split("\n", 1)[1]
    assert_clean(read("who,when,where,guess\n" + rows, agent="WHO", time="when", state=["where"], belief="4"))
    assert_clean(read("Run 3\n" + rows, agent=1, time=2, state="3", belief=[4]))
    assert read("t,b,a\n0,1,2\n", state="a, b").states.tolist() == [[2, 1]]
    assert read("x2,t,x1\n1,0,2\n").states.tolist() == [[2, 1]]
    assert read(CLEAN.replace("4.5,2", "4.5,3"), belief=()).beliefs is None


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("0 1.5\n1 2.5\n", {}, "the time was taken from column 1"),
        ("0,1.5,9\n1,2.5,9\n", {"dimension": 2}, "the state was taken from column 2, 3"),
        (",t,rate\n0,0,1.5\n1,1,2.5\n", {}, "the state was taken from column 'rate'"),
        ("t,x,y\n0,1.5,9\n1,2.5,9\n", {}, "--state x,y"),
        ("bird_id,t,x\na,0,1.5\na,1,2.5\nb,2,0\n", {}, "If column 'bird_id' tells agents apart"),
        ("t,x\n0,1.5\n2,0\n1,2.5\n", {}, "time runs backward at line 4"),
        ("agent,t,x\na,0,1.5\na,1,2.5\nA,0,0\n", {}, "'a' and 'A' differ only in letter case"),
        ("t,x\n0,1.5\nNA,NA\n1,2.5\n", {}, "1 row.* with neither time nor state"),
    ],
)
def test_assumptions_are_reported(read, text, options, note):
    with pytest.warns(DataWarning) as caught:
        found = read(text, **options)
    assert found.states[:2, 0].tolist() == [1.5, 2.5]
    assert found.notes == tuple(str(warning.message) for warning in caught)
    assert pd.Series(found.notes).str.contains(note).any()


def test_one_column_for_each_agent(read):
    found = read("t,007,2,c\n0,1.5,,\n1,2.5,3.5,\n2,,4.5,\n", wide=True)
    assert (found.agents, found.starts.tolist()) == (("007", "2", "c"), [0, 2, 5, 6])
    assert found.times.tolist() == [0, 1, 0, 1, 2, 0]
    assert_array_equal(found.states[:, 0], [1.5, 2.5, NAN, 3.5, 4.5, NAN])
    assert read("t,1,2\n0,1.5,2.5\n", wide=True).agents == ("1", "2")


def test_gaps(read):
    found = read("agent,t,x1,x2\na,1,1,2\na,0,,\na,2,NA,NA\na,3,,4\nb,5,,\nb,6,,\nc,7,5,\nc,7,,6\n")
    assert found.starts.tolist() == [0, 3, 4, 5]
    assert found.times.tolist() == [0, 1, 3, 5, 7]
    assert_array_equal(found.states, [[NAN, NAN], [1, 2], [NAN, 4], [NAN, NAN], [5, 6]])
    assert [note.split(": ")[-1] for note in found.notes] == [
        "1 row(s) that repeat a time and agree on the state were merged, the first at line 9.",
        "2 row(s) with no state were left out, the first at line 4.",
        "2 first row(s) with no state fix only the time at which an agent starts, the first at line 3.",
        "1 row(s) lack some coordinates of the state, the first at line 5.",
    ]


def test_rounding_of_times(read):
    text = f"agent,t,x\na,-1e-17,1\na,{0.1 + 0.2},2\nb,0.3,3\nb,{0.1 + 0.2},3\n"
    assert read(text, horizon=0.3).times.tolist() == [0, 0.3, 0.3]
    assert read(text).times.tolist() == [-1e-17, 0.1 + 0.2, 0.3]
    assert len(read("t,x\n1700000000.000001,1\n1700000000.000002,2\n").times) == 2
    assert read("t,x\n1959,1\n1959.25,2\n", origin="1959", horizon=1).times.tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN + "007,0.5,9,1.5\n", {}, "line 6.*'9' is a second state of agent '007'.*line 3 has -1.125"),
        (f"t,x\n0,0\n0.3,1\n{0.1 + 0.2},2\n", {}, "line 4.*second state.*--agent"),
        ("t,a,b\n0,1,2\n0,1,3\n", {"wide": True}, "line 3, column 'b'.*second state of agent 'b'"),
        (CLEAN, {"horizon": 0.99999}, r"line 5.*t = 1, outside the game's \[0, 0.99999\]"),
        ("t,x\n-0.001,1\n", {"horizon": 1}, "line 2.*outside"),
        (CLEAN + "7,,1,2\n", {}, "line 6, column 't': the empty cell is no time"),
        (CLEAN + "8,,,\n", {}, "line 6.*no time"),
        (CLEAN + ",2,1,2\n", {}, "line 6.*names no agent"),
        (CLEAN + "Total,1.5,6.6,7\n", {}, "line 6.*totals"),
        (CLEAN + "7,2,1,2.5\n", {}, "line 6.*changes the belief of agent '7' from 2.0 at line 4"),
        (CLEAN + "8,0,1,\n", {}, "line 6.*agent '8' with no belief.*--belief"),
        (CLEAN + "id,time,x,guess\n", {}, "line 6.*second header"),
        ("t,x\n0,1\ns,m\n1,2\n", {}, "line 3.*units"),
        ("t,x\n0,high\n1,2\n2,3\n", {}, "line 2.*'high'"),
        ("t,x\ninf,inf\n1,2\n2,3\n", {}, "line 2.*'inf'"),
        ("day,101,102\n0,1,2\n1,2,3\n", {"wide": True}, "--header 1"),
        ("t,x\n1706572800,1\n1706572801000,2\n", {"time_unit": "s"}, "line 3.*Unix"),
        ("0,1.5\n1,2\nt,x\n", {}, "line 3"),
        (CLEAN, {"dimension": 2}, "needs 2 column.*--state"),
        (CLEAN, {"state": "t", "time": "t"}, "given twice"),
        (CLEAN, {"time_unit": "hours"}, "is a number.*--time-unit"),
        (CLEAN, {"wide": True}, "--wide"),
        ("t,x1,x2,belief\n0,1,2,3\n", {}, "belief needs 2 column.*--belief-columns"),
        ("t,x1,x3\n0,1,2\n", {}, "no gap.*--state"),
        ("t,x,x1\n0,1,2\n", {"dimension": 1}, "--state"),
        ("t,u,v\n0,1,2\n", {"dimension": 2}, "--state.*'t', 'u', 'v'"),
        ("X,t,u,v\n1,0,1,2\n2,1,1,2\n3,2,1,2\n", {}, "--state"),
        ("T,Time,x\n20,0,1\n", {}, "--time"),
        ("1,0,2.5\n1,1,3.5\n", {"dimension": 1}, "--time.*No header"),
        ("t,x1,x2\n0,1,\n1,2,\n", {}, "'x2' has no values"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(text, **options)


def test_the_dimension_limit():
    frame = pd.DataFrame(np.ones((1, 66)), columns=["t", *(f"x{n}" for n in range(1, 66))])
    with pytest.raises(LimitError, match=r"65 state dimensions.*--wide"):
        read_observations(frame)


NUMBERS = st.floats(-1e12, 1e12)
PATHS = st.dictionaries(
    st.text("07aé ,;\"'-", min_size=1, max_size=4).filter(lambda id: id == " ".join(id.split())),
    st.dictionaries(st.integers(0, 1000), st.tuples(NUMBERS, NUMBERS | st.none()), min_size=1, max_size=5),
    min_size=1,
    max_size=4,
)


@settings(max_examples=100)
@given(
    paths=PATHS,
    scale=st.sampled_from([1e-9, 0.1, 1.0, 1e9]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Trial 4\n\n", "# a, b; c\n"]),
    random=st.randoms(),
)
def test_saving_and_reading_changes_nothing(read, paths, scale, marks, encoding, ending, title, random):
    rows = [(id, scale * step, *state) for id, path in paths.items() for step, state in path.items()]
    rows.append(("last", 0.5, 0.5, 0.5))
    random.shuffle(rows)
    frame = pd.DataFrame(rows, columns=["agent", "t", "x1", "x2"])
    text = title + frame.to_csv(index=False, sep=marks[0], decimal=marks[1], na_rep="NA", lineterminator="\n")
    found = read(text.replace("\n", ending).encode(encoding))
    agents = list(dict.fromkeys(frame["agent"]))
    rows.sort(key=lambda row: (agents.index(row[0]), row[1]))
    assert np.repeat(found.agents, np.diff(found.starts)).tolist() == [row[0] for row in rows]
    assert_array_equal(
        np.column_stack([found.times, found.states]), np.array([row[1:] for row in rows], float)
    )


@settings(max_examples=200)
@given(
    st.sampled_from([CLEAN, "t,x\n0,1\n", "t;x\n13/01/2024 10:00;1,5\n"]),
    st.lists(
        st.tuples(st.integers(0, 80), st.integers(0, 9), st.text(',;\t "\n#.-:/e01tx\0é', max_size=4)),
        max_size=4,
    ),
)
def test_a_damaged_file_is_read_soundly_or_refused(read, text, edits):
    unit = "days" if "/" in text else None
    for place, length, insert in edits:
        place %= len(text) + 1
        text = text[:place] + insert + text[place + length :]
    with contextlib.suppress(InputError):
        found = read(text, time_unit=unit)
        within = np.ones(len(found.times), bool)
        within[found.starts[:-1]] = False
        assert len(found.starts) == len(found.agents) + 1
        assert np.isfinite(found.times).all()
        assert (np.diff(found.times, prepend=0)[within] > 0).all()
        assert np.isfinite(found.states[within]).any(axis=1).all()


@pytest.mark.parametrize("case", ["paper", "plane", "tbill"])
def test_reference_cases(cases, case):
    path = cases / f"{case}.csv"
    found = read_observations(path)
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    columns = [found.times, found.states]
    if found.beliefs is not None:
        columns.append(np.repeat(found.beliefs, np.diff(found.starts), axis=0))
        rows = [row[1:] for row in rows]
    assert np.column_stack(columns).tolist() == [list(map(float, row)) for row in rows]
    assert found.notes == ()


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_semicolon_in_an_id_is_not_the_delimiter(tmp_path, delimiter):
    path = tmp_path / "ids.csv"
    path.write_text(
        "agent,t,x1,x2\na;,0.0,0.0,0.0\n0;,0.0,0.0,NA\nlast,0.5,0.5,0.5\n".replace(",", delimiter)
    )
    assert read_observations(path).agents == ("a;", "0;", "last")
