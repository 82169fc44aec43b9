"""Inputs, noisy readings and changing beliefs: what the model asks of a table."""

import csv

import numpy as np
import pandas as pd
import pytest
import typer
from numpy.testing import assert_array_equal

import ietdmfc as mf
from ietdmfc.cli import options
from ietdmfc.readers.observations import READING_OPTIONS

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.DataWarning")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return mf.read_observations(tmp_path / "a.csv", **options)

    return read


def test_inputs_follow_their_rows_and_a_row_without_a_reading_is_kept(read):
    text = "agent,t,level,Heater (kW),fix\na,2,3.5,0,A\nb,0,9,7,0\na,0,1.5,1.5,3\na,1,,2,0\n"
    found = read(text, inputs=["heater", "fix"], text_inputs=["fix"])
    assert (found.starts.tolist(), found.times.tolist()) == ([0, 3, 4], [0, 1, 2, 0])
    assert_array_equal(found.states.ravel(), [1.5, NAN, 3.5, 9])
    assert found.inputs["heater"].tolist() == [1.5, 2, 0, 7]
    assert found.inputs["fix"].tolist() == ["3", "0", "A", "0"]
    assert read(text, state="level").inputs == {}


def test_typed_inputs_read_as_they_would_from_text():
    frame = pd.DataFrame({"t": [0, 1], "x": 1.5, "fix": [3.0, 0.0], "on": [True, False], "agent": "a"})
    found = mf.read_observations(frame, inputs=["on", "t"], text_inputs=["fix", "agent"])
    assert {name: values.tolist() for name, values in found.inputs.items()} == {
        "on": [1, 0],
        "t": [0, 1],
        "fix": ["3", "0"],
        "agent": ["a", "a"],
    }


def test_an_input_settles_the_decimal_mark_and_serves_every_agent_of_a_wide_table(read):
    found = read("t;a;b;u\n0;1,234;2;0,5\n1;3;;7\n", wide=True, inputs=["u"])
    assert_array_equal(found.states.ravel(), [1.234, 3, 2, NAN])
    assert found.inputs["u"].tolist() == [0.5, 7, 0.5, 7]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,x,u\n0,1,2\n1,,\n2,1,\n", {"inputs": ["u"]}, "line 3, column 'u'.*2 row.*--where"),
        ("t,x,u\n0,1,2\n1,2,-99\n", {"inputs": ["u"], "missing": -99}, "line 3.*no value for the input"),
        ("t,x,u\n0,1,a\n1,2,NA\n", {"text_inputs": ["u"]}, "line 3.*no value for the input"),
        ("t,x,u\n0,1,2\n,,3\n", {"inputs": ["u"]}, "line 3.*no time"),
        ("t,x,u\n0,1,2\n1,2,high\n", {"inputs": ["u"]}, "line 3.*'high'"),
        ("t,x,heater\n0,1,2\n", {"inputs": ["haeter"]}, r"\[inputs\].*Did you mean 'heater'"),
        ("t,x,u\n0,1,2\n0,,3\n", {"inputs": ["u"]}, "line 3.*second input.*--repeats"),
        ("t,x,u\n0,1,a\n0,2,b\n", {"text_inputs": ["u"], "repeats": "mean"}, "text has no mean"),
        ("t,x,u\n0,1,2\n", {"inputs": ["u"], "state": "u"}, "both a state and an input"),
        ("t,x,belief\n0,1,\n1,1,2\n", {"belief_changes": True}, "line 2.*no belief"),
        ("t,x,belief\n0,1,1\n1,1,2\n", {}, "line 3.*--segments"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(mf.InputError, match=message):
        read(text, **options)


def test_two_noisy_readings_at_one_time_are_two_readings(read):
    text = f"t,x,u\n1,5,0\n0.3,1,1\n{0.1 + 0.2},2,2\n1,5,3\n"
    found = read(text, noisy=True, inputs=["u"])
    assert found.times.tolist() == [0.3, 0.3, 1, 1]
    assert (found.states.ravel().tolist(), found.inputs["u"].tolist()) == ([1, 2, 5, 5], [1, 2, 0, 3])
    assert "line 5. If they are copies, give --repeats first" in found.notes[-1]
    merged = read(text, noisy=True, inputs=["u"], repeats="last")
    assert (merged.states.ravel().tolist(), merged.inputs["u"].tolist()) == ([2, 5], [2, 3])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("agent,t,u\na,1,5\na,0,4\nb,0,4\nb,1,5\n", {}),
        ("agent,t,x,belief,u\na,0,,,4\na,1,junk,,5\nb,0,,,4\nb,1,,,5\n", {"state": "x"}),
        ("t,a,b,u\n0,,,4\n1,,,5\n", {"wide": True}),
    ],
)
def test_a_design_is_read_without_states(read, text, options):
    found = read(text, dimension=0, inputs=["u"], **options)
    assert (found.agents, found.times.tolist(), found.states.shape) == (("a", "b"), [0, 1, 0, 1], (4, 0))
    assert found.inputs["u"].tolist() == [4, 5, 4, 5]
    assert found.beliefs is None


def test_beliefs_that_change_are_given_by_row(read):
    found = read("t,x,belief\n0,1,10\n1,2,\n2,3,10\n2,3,4\n3,,5\n4,,\n", belief_changes=True)
    assert (found.times.tolist(), found.beliefs.tolist()) == ([0, 1, 2, 3], [[10]])
    assert_array_equal(found.row_beliefs.ravel(), [10, NAN, 4, 5])


def columns_of(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


def as_floats(cells):
    return [float(cell) if cell not in ("", "NA") else NAN for cell in cells]


def test_the_house(cases):
    found = mf.read_observations(cases / "house.csv", inputs=["outdoor", "heater"], noisy=True)
    columns = columns_of(cases / "house.csv")
    for name, values in {"t": found.times, "x": found.states[:, 0], **found.inputs}.items():
        assert_array_equal(values, as_floats(columns[name]))


@pytest.mark.parametrize(
    ("name", "agent", "time", "state", "text_inputs"),
    [
        ("blackmore", "subject", "age", ["log_exercise"], ["group"]),
        ("furseal", None, "Time", ["x", "y"], ["Argos_loc_class"]),
        ("anomauth", "id", "time", ["anomia", "auth"], []),
    ],
)
def test_published_data(shared, name, agent, time, state, text_inputs):
    path = shared / "outside" / f"{name}.csv"
    found = mf.read_observations(
        path, agent=agent, time=time, state=state, text_inputs=text_inputs, noisy=bool(text_inputs)
    )
    columns = columns_of(path)
    assert_array_equal(found.times, as_floats(columns[time]))
    assert_array_equal(found.states.T, [as_floats(columns[name]) for name in state])
    assert all(found.inputs[name].tolist() == columns[name] for name in text_inputs)


def test_commands_offer_exactly_the_options_of_the_reader():
    app, received = typer.Typer(add_completion=False), []

    @app.command()
    @options.reads_observations
    def command(belief: str = "", *, reading):
        received.append((belief, reading))

    built = typer.main.get_command(app)
    assert {one.name.removeprefix("reading_") for one in built.params[1:]} == set(READING_OPTIONS)
    line = "--belief 1 --belief-columns a --state x --state y --missing -9 --month-first --header 0"
    built.main(line.split(), standalone_mode=False)
    reading = {"belief": "a", "state": "x,y", "missing": ["-9"], "day_first": False, "header": 0}
    assert received == [("1", reading)]
