"""Files in the shapes of real exports. Under drift.toml the estimate is (last − first) / elapsed."""

import shlex

import pytest
from command import invoke
from numpy.testing import assert_allclose

LOGGER = '--time 2,3,4 --date-format "%Y %j %H%M" --state 5 --time-unit hours'
STAMPED = "--time stamp --state temp --time-unit days"
TRACKED = "--agent animal --time when --time-unit hours"


def fit(reports, name, options):
    scenario = "drift2.toml" if name in ("units-rows.csv", "repeated-times.csv") else "drift.toml"
    return invoke("fit", reports / scenario, reports / name, *shlex.split(options), "--json")


@pytest.mark.parametrize(
    ("name", "options", "estimates", "warning"),
    [
        ("year-first.csv", STAMPED + ' --date-format "%y/%m/%d %H:%M:%S"', [[1]], "from 2023-05-29"),
        ("short-years.csv", "--time-unit years", [[0.5]], "from 1966-12-15 to 1970-12-15"),
        ("missing-code.csv", "--missing -99.99", [[1]], "no state"),
        ("dose-rows.csv", '--agent ID --time TIME --state DV --where "EVID == 0"', [[-0.05]], "kept 4 of 6"),
        ("fine-clock.xlsx", "--time-unit seconds", [[40]], "seconds"),
        (
            "units-rows.csv",
            "--agent TRACK_ID --time POSITION_T --state POSITION_X,POSITION_Y",
            [[0.05, 0.02], [0.03, -0.04]],
            "line 4",
        ),
        ("stacked-header.csv", "--time Date --state Close --time-unit days", [[0.3]], "line 3"),
        ("repeated-times.csv", "--agent id --state x,y --repeats mean", [[0.5, 0.3]], "2 row(s)"),
        ("years-across.csv", "--times-across --agent Code", [[0.3], [-0.4]], "no state"),
        ("no-id.csv", TRACKED + " --where \"animal != ''\"", [[0.4]], "'2021-03-01 00:00:00.000'"),
        ("year-day-clock.dat", LOGGER, [[0.4]], "hours"),
        ("cut-last-line.dat", LOGGER, [[0.4]], "the last line, 6"),
        ("table.csv.gz", "", [[0.5]], ""),
        ("past-midnight.xlsx", "--time-unit hours", [[0.1]], "hours"),
        ("stray-cell.xlsx", "", [[0.5]], ""),
        ("months.csv", "--time-unit calendar-months", [[0.5]], "calendar-months"),
    ],
    ids=lambda value: value if str(value).endswith((".csv", ".xlsx", ".dat", ".gz")) else "",
)
def test_the_estimate(reports, name, options, estimates, warning):
    found = fit(reports, name, options).json
    assert_allclose([one["estimate"] for one in found["fits"]], estimates, rtol=1e-12)
    assert warning in " ".join(found["warnings"])


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("uncalculated.xlsx", "", "cell C2: the formula has never been calculated"),
        ("year-first.csv", STAMPED, "--date-format"),
        ("repeated-times.csv", "--agent id --state x,y", "2 time(s) are repeated with different values"),
        ("repeated-times.csv", "--agent id --state x,y", "--repeats"),
        ("years-across.csv", "", "--times-across"),
        ("years-across.csv", "--agent Code", "--times-across"),
        ("no-id.csv", TRACKED, "--where \"animal != ''\""),
        ("year-day-clock.dat", "--time 2,3,4 --state 5 --time-unit hours", "--date-format"),
    ],
)
def test_a_refusal_names_what_settles_it(reports, name, options, words):
    outcome = fit(reports, name, options)
    assert outcome.code == 2
    assert words in outcome.err


def test_a_code_that_was_not_declared_draws_a_warning_that_names_the_option(reports):
    assert "--missing -99.99" in " ".join(fit(reports, "missing-code.csv", "").json["warnings"])


def test_methods_in_columns_are_groups(reports):
    options = ("--truth", 0, "--estimate", "b_1,b_2", "--se", "se_1,se_2", "--json")
    groups = invoke("summarize", reports / "methods-across.csv", *options).json["groups"]
    assert [group["group"] for group in groups] == ["b_1", "b_2"]
    assert_allclose([group["measures"]["bias"]["value"] for group in groups], [-1 / 60, 1 / 60])
