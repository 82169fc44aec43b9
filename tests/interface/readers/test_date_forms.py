"""Dates that could be read in several ways, dates in a given form, and calendar months."""

from datetime import datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.DataWarning")


def read(stamps, **options):
    """Observations whose states number the rows, so that a test sees which row got which time."""
    frame = pd.DataFrame({"t": list(stamps), "x": range(len(stamps))})
    return mf.read_observations(frame, **{"time_unit": "days"} | options)


def by_row(stamps, **options):
    found = read(stamps, **options)
    return found.times[found.states[:, 0].argsort()].tolist()


def days(dates):
    return [(date - min(dates)).days for date in dates]


@pytest.mark.parametrize("frequency", ["D", "W", "MS", "QS"])
def test_a_year_first_column_is_never_scrambled(frequency):
    dates = pd.date_range("2021-11-25", periods=12, freq=frequency)
    with pytest.raises(mf.InputError, match=r"in order.*out of order.*--date-format"):
        read(dates.strftime("%y/%m/%d"))
    assert by_row(dates.strftime("%y/%m/%d"), date_format="%y/%m/%d") == days(dates)


@pytest.mark.parametrize("frequency", ["D", "B", "MS"])
def test_day_first_dates_that_were_sorted_as_text_keep_their_reading_with_a_warning(frequency):
    dates = pd.date_range("2021-03-01", periods=24, freq=frequency) + pd.Timedelta(days=14)
    dates = sorted(dates, key=lambda date: f"{date:%d/%m/%y}")
    stamps = [f"{date:%d/%m/%y}" for date in dates]
    assert by_row(stamps) == days(dates)
    assert "out of order" in read(stamps).notes[0]
    assert "--date-format" in read(stamps).notes[0]


def test_two_readings_that_are_both_in_order_are_both_reported():
    note = read(["23/05/01", "23/05/02"]).notes[0]
    assert all(part in note for part in ("2001-05-23 to 2002-05-23", "2023-05-01", "--date-format"))


def test_an_order_that_was_given_is_obeyed_but_doubted_if_it_scrambles():
    found = read(["01/11/2024", "01/12/2024", "02/01/2024"], day_first=True)
    assert found.states.ravel().tolist() == [2, 0, 1]
    assert "out of order" in found.notes[0]


def test_order_is_judged_within_each_agent():
    stamps = ["23/05/30", "23/05/31", "23/06/01"] * 2
    frame = pd.DataFrame({"agent": list("aaabbb"), "t": stamps, "x": 1.0})
    with pytest.raises(mf.InputError, match="--date-format"):
        mf.read_observations(frame, time_unit="days")


@pytest.mark.parametrize(
    "years", [range(1966, 1971), range(1930, 2025, 5), [1955, 1985, 2015], [1970, 2022], range(1995, 2005)]
)
@pytest.mark.parametrize("options", [{}, {"date_format": "%m/%d/%y"}])
def test_short_years_make_one_run(years, options):
    dates = [datetime(year, 12, 15) for year in years]
    assert by_row([f"{date:%m/%d/%y}" for date in dates], **options) == days(dates)


@pytest.mark.parametrize("options", [{}, {"date_format": "%m/%d/%y"}])
@pytest.mark.parametrize("origin", ["12/14/68", "1968-12-14"])
def test_an_origin_joins_the_run_of_years(origin, options):
    assert by_row(["12/15/68", "12/15/69"], origin=origin, **options) == [1, 366]


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=6, unique=True),
    st.sampled_from(["%Y %j %H%M%S", "%d%m%Y %H.%M.%S", "%b %d %I:%M:%S %p %Y", "%Y.%m.%d-%Hh%Mm%S"]),
)
def test_dates_in_a_given_form_give_back_their_seconds(seconds, form):
    origin = datetime(1990, 1, 1)
    stamps = [(origin + timedelta(seconds=second)).strftime(form) for second in seconds]
    # A spreadsheet takes each word for a number, and drops its leading zeros.
    stamps = [" ".join(str(int(word)) if word.isdecimal() else word for word in s.split()) for s in stamps]
    assert by_row(stamps, time_unit="seconds", origin=origin, date_format=form) == seconds


@pytest.mark.parametrize(
    ("stamps", "form", "minutes"),
    [
        (["2022 365 2330", "2022 365 2400", "2023 1 5", "2023 1 240"], "%Y %j %H%M", [0, 30, 35, 190]),
        ([845.0, 900.0, 1300.0], "%H%M", [525, 540, 780]),
        (["01:30", "02:00.75"], "%M:%S.%f", [1.5, 2.0125]),
        (["2024-01-01 10:00+0100", "2024-01-01 10:00+0000"], "%Y-%m-%d %H:%M%z", [0, 60]),
        (["Jan-24", "Feb-24"], "%b-%y", [0, 31 * 1440]),
    ],
)
def test_forms_of_loggers(stamps, form, minutes):
    assert_allclose(by_row(stamps, time_unit="minutes", date_format=form), minutes, rtol=1e-14)


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["2024-01-01", "01/02/2024"], {"date_format": "%Y-%m-%d"}, "row 2.*does not match"),
        (["2024-01-01", "today"], {"date_format": "%Y-%m-%d"}, "row 2.*does not match"),
        (["24-01-01"], {"date_format": "%Y-%m-%d"}, "does not match"),
        (["2023 365", "2023 366"], {"date_format": "%Y %j"}, "row 2.*does not match"),
        (["2024-01-01"], {"date_format": "YYYY-MM-DD"}, "no directive"),
        (["2024-01-01"], {"date_format": "%Y-%M-%d"}, "%d without %m"),
        (["1:30"], {"date_format": "%I:%M"}, "%I without %p"),
        (["2024"], {"date_format": "%Q"}, "unknown or a repeated"),
        (["2024-01-01"], {"date_format": "%Y-%m-%d", "day_first": True}, "Leave out --day-first"),
        (["2024-01-01"], {"date_format": "%Y-%m-%d", "time_unit": None}, "--time-unit"),
        (["12/30", "12/31", "01/01"], {"date_format": "%m/%d"}, "no year"),
        (["98/05/29", "98/05/30"], {}, "--date-format"),
        (["2024y01m", "2024y02m"], {}, "--date-format"),
        (["08:30:00"], {"time_unit": "calendar-months"}, "no date"),
    ],
)
def test_refusals(stamps, options, message):
    with pytest.raises(mf.InputError, match=message):
        read(stamps, **options)


@pytest.mark.parametrize(
    ("stamps", "origin", "months"),
    [
        (["2019-12", "2020-02", "2021-03"], None, [0, 2, 15]),
        (["2021-02-28", "2021-03-31", "2021-04-30", "2024-02-29"], None, [0, 1, 2, 36]),
        (["1969-01-15 12:00", "1969-02-15 12:00", "1970-03-15 12:00"], None, [0, 1, 14]),
        (["2021-01-30", "2021-02-28", "2021-03-30"], None, [0, 1, 2]),
        (["2020Q1", "2020Q2"], "2019-01-01", [12, 15]),
        (["2021-01-01", "2021-02-15", "2021-04-16"], None, [0, 1.5, 3.5]),
        (["2021-01-31", "2021-02-28"], "2020-12-31", [1, 2]),
    ],
)
def test_calendar_months(stamps, origin, months):
    assert by_row(stamps, time_unit="calendar-months", origin=origin) == months
