"""Observations, saved again in each way that people save them, give the fit of the clean file."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from command import invoke
from numpy.testing import assert_allclose

from ietdmfc.scenario.catalogue import example_text


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def states(frame):
    return [name for name in frame if name.startswith("x")]


def named(frame, names):
    """The options that give each role the columns that ``names`` calls it by."""
    roles = {"--agent": "agent", "--time": "t", "--state": "x", "--belief-columns": "belief"}
    found = {flag: [str(names[own]) for own in frame if own.startswith(stem)] for flag, stem in roles.items()}
    return [f"{flag}={','.join(columns)}" for flag, columns in found.items() if columns]


def own_names(frame):
    names = {name: f"Meßwert {k}" for k, name in enumerate(frame)}
    return text(frame.rename(columns=names)).encode("cp1252"), *named(frame, names)


def no_header(frame):
    return text(frame, header=False), *named(frame, {name: k for k, name in enumerate(frame, 1)})


def workbook(frame):
    out = io.BytesIO()
    frame.to_excel(out, startrow=2)
    return out.getvalue()


def dates(form, *options):
    def save(frame):
        start = pd.Timestamp("2024-01-13")
        stamps = start + pd.to_timedelta(((frame["t"] - frame["t"].min()) * 86400).round(), unit="s")
        return text(frame.assign(t=stamps.dt.strftime(form))), "--time-unit=days", *options

    return save


def blank_rows(frame):
    between = frame.iloc[:3].assign(t=frame["t"].iloc[:3] + 1e-3, **dict.fromkeys(states(frame), np.nan))
    return text(pd.concat([frame, between]), na_rep="NA")


FORMS = {
    "bom": lambda frame: text(frame).encode("utf-8-sig"),
    "utf-16": lambda frame: text(frame, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "code page": lambda frame: text(frame.assign(remark="замер")).encode("cp1251"),
    "old line ends": lambda frame: text(frame, lineterminator="\r"),
    "decimal comma": lambda frame: text(frame, sep=";", decimal=","),
    "quoted decimal comma": lambda frame: text(frame, decimal=","),
    "spaces": lambda frame: frame.to_string(index=False, float_format="{:.17g}".format),
    "exponents": lambda frame: text(frame, float_format="%.17E"),
    "xlsx": workbook,
    "title": lambda frame: "Trial 3, repeated\n# by the logger\n\n" + text(frame),
    "empty rows": lambda frame: text(frame).replace("\n", "\n\n" + "," * (frame.shape[1] - 1) + "\n"),
    "case and padding": lambda frame: text(frame.rename(columns=lambda name: f" {name.upper()} ")),
    "pandas index": lambda frame: text(frame, index=True),
    "r index": lambda frame: text(frame.set_axis([str(k + 1) for k in frame.index]), index=True, quoting=2),
    "text columns": lambda frame: text(frame.assign(site="north, upper", ok="yes")),
    "any order": lambda frame: text(frame.sample(frac=1, random_state=0).iloc[:, ::-1]),
    "own names": own_names,
    "no header": no_header,
    "iso dates": dates("%Y-%m-%dT%H:%M:%S"),
    "day first": dates("%d/%m/%Y %H:%M:%S"),
    "month first": dates("%m/%d/%Y %I:%M:%S %p", "--origin=2024-01-13"),
    "rounded times": lambda frame: text(frame.assign(t=frame["t"] * (1 + 2**-52))),
    "rows with no state": blank_rows,
}


@cache
def numbers(scenario, data, *options):
    """The fits by agent, from ``data`` on standard input."""
    data = data if isinstance(data, bytes) else data.encode()
    fits = invoke("fit", scenario, "-", "--json", *options, stdin=data).json["fits"]
    return {one["agent"]: [*one["estimate"], *one["std_error"], one["log_likelihood"]] for one in fits}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    assert_allclose([found[agent] for agent in expected], list(expected.values()), 1e-7)


@pytest.fixture(scope="module", params=["simulated", "paper", "plane", "tbill"])
def case(request, tmp_path_factory, cases):
    """A scenario's path and its observations."""
    if request.param == "simulated":
        path = tmp_path_factory.mktemp("forms") / "s.toml"
        path.write_text(example_text("loads").replace("agents = 500", "agents = 2"))
        return path, pd.read_csv(io.StringIO(invoke("simulate", path).out))
    stem = cases / request.param
    return stem.with_suffix(".toml"), pd.read_csv(stem.with_suffix(".csv"))


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_fit(case, form):
    scenario, frame = case
    saved = FORMS[form](frame)
    found = numbers(scenario, *(saved if isinstance(saved, tuple) else [saved]))
    assert_same(found, numbers(scenario, text(frame)))


def test_one_column_for_each_agent(tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(example_text("ou") + "[population]\nagents = 3\n")
    frame = pd.read_csv(io.StringIO(invoke("simulate", scenario).out)).drop([5, 150])
    frame["agent"] = frame["agent"].map("{:03}".format)
    found = numbers(scenario, frame.pivot(index="t", columns="agent", values="x").to_csv(), "--wide")
    assert list(found) == ["001", "002", "003"]
    assert_same(found, numbers(scenario, text(frame)))
