import io
from datetime import datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ietdmfc.base.exceptions import DataWarning, InputError
from ietdmfc.readers.observations import read_observations

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.base.exceptions.DataWarning")


@pytest.fixture(scope="module")
def hours(tmp_path_factory):
    path = tmp_path_factory.mktemp("timestamps") / "a.csv"

    def hours(stamps, header="t", **options):
        path.write_text(f"{header};x\n" + "".join(f"{stamp};0.5\n" for stamp in stamps))
        return read_observations(path, **{"time_unit": "hours"} | options).times.tolist()

    return hours


@pytest.mark.parametrize(
    ("stamps", "options", "times"),
    [
        (["2024-02-28", "2024-03-01 01:30"], {}, [0, 49.5]),
        (["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T02:00Z"], {}, [0, 1, 2]),
        (["2024-01-01 00:00 -0330", "2024-01-01 04:00 UTC"], {}, [0, 0.5]),
        (["12/01/2024", "13/01/2024"], {}, [0, 24]),
        (["1/12/2024 12:30 AM", "1/13/2024 12:30 PM", "1/13/2024 1:30 PM"], {}, [0, 36, 37]),
        (["01.02.2024", "02.02.2024"], {"day_first": True}, [0, 24]),
        (["01.02.2024", "02.02.2024"], {"day_first": False}, [0, 31 * 24]),
        (["01/01/2024 10:00", "01/01/2024 11:00"], {}, [0, 1]),
        (["31/12/23", "01/01/24"], {}, [0, 24]),
        (["31-Dec-2023 23:00:00", "01-Jan-2024 00:00:00"], {}, [0, 1]),
        (["March 1, 2024", "March 2, 2024"], {}, [0, 24]),
        (["20240131", "20240201"], {}, [0, 24]),
        (["1959Q1", "1959Q2"], {"time_unit": "d"}, [0, 90]),
        (["2020-01", "2024-01"], {"time_unit": "year"}, [0, 4]),
        (["2024-01-01 00:00:00.000000001", "2024-01-01 00:00:01"], {"time_unit": "s"}, [0, 1 - 1e-9]),
        (["0:30:00", "25:00:00"], {}, [0.5, 25]),
        (["08:30", "09:00"], {"origin": "8:00"}, [0.5, 1]),
        (["2024-01-02"], {"origin": "2024-01-01 12:00"}, [12]),
        (["2024-01-02"], {"origin": datetime(2024, 1, 1)}, [24]),
        (["2024-01-01;23:00", "2024-01-02;01:00"], {"header": "Date;Time"}, [0, 2]),
        (["2024-01-01;23:00", "2024-01-02;01:00"], {"header": "a;b", "time": "a,b"}, [0, 2]),
    ],
)
def test_forms(hours, stamps, options, times):
    assert hours(stamps, **options) == times


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["01/01/2024", "01/02/2024"], {}, "line 3.*'01/02/2024'.*--day-first or --month-first"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "line 4.*one form"),
        (["13/01/2024"], {"day_first": False}, "line 2.*--month-first"),
        (["2024-02-28", "2024-02-30"], {}, "line 3.*'2024-02-30'"),
        (["2024-02-27", "2024-02-28", "today"], {}, "line 4.*'today'"),
        (["2024-01-01", "2024-01-02", "NA"], {}, "line 4.*no time"),
        (["2024-01-01"], {"time_unit": None}, "line 2.*--time-unit"),
        (["2024-01-01"], {"time_unit": "huors"}, "Did you mean 'hours'"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "line 3.*time zone"),
        (["2024-01-01 10:00 CET"], {}, "line 2.*not a timestamp"),
        (["2024-01-01 10:00Z"], {"origin": "2024-01-01"}, r"--origin.*\+01:00"),
        (["2024-01-01"], {"origin": 0}, "--origin '0'"),
        (["2024-01-01"], {"origin": ""}, "--origin ''"),
        (["23:00:00", "01:00:00"], {}, "line 3.*next day"),
    ],
)
def test_refusals(hours, stamps, options, message):
    with pytest.raises(InputError, match=message):
        hours(stamps, **options)


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=8, unique=True),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M:%S"]),
)
def test_written_dates_give_back_their_seconds(hours, seconds, form):
    origin = datetime(1990, 1, 1)
    stamps = [(origin + timedelta(seconds=second)).strftime(form) for second in seconds]
    assert hours(stamps, time_unit="seconds", origin=origin, day_first=form[1] == "d") == sorted(seconds)


def test_frames_and_workbooks(tmp_path):
    stamps = pd.date_range("2024-03-31", periods=4, freq="h")
    for index in (stamps, stamps.tz_localize("UTC").tz_convert("Europe/Paris"), stamps - stamps[0]):
        series = pd.Series([1.0, 2, 3, 4], index=index, name="x")
        assert read_observations(series, time_unit="h").times.tolist() == [0, 1, 2, 3]
    out = io.BytesIO()
    pd.DataFrame({"t": stamps, "x": 1.5}).to_excel(out, index=False)
    (tmp_path / "a.xlsx").write_bytes(out.getvalue())
    assert read_observations(tmp_path / "a.xlsx", time_unit="h").times.tolist() == [0, 1, 2, 3]


def test_a_real_track(shared):
    path = shared / "outside" / "SnowPetrelExample.csv"
    with pytest.warns(DataWarning, match="hours since the earliest row"):
        found = read_observations(path, agent="BIRDID", time="TIME", state="LON,LAT", time_unit="hours")
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    stamps = [datetime.strptime(row[1], "%d/%m/%Y %H:%M:%S") for row in rows]
    assert found.times.tolist() == [(stamp - stamps[0]).total_seconds() / 3600 for stamp in stamps]
    assert found.states.tolist() == [[float(row[2]), float(row[3])] for row in rows]


@pytest.mark.parametrize("state", ["3", "2.82"])
def test_a_comma_after_the_seconds_parts_two_columns(tmp_path, state):
    (tmp_path / "a.csv").write_text(f"t,x\n2024-01-13 00:00:00,{state}\n2024-01-13 06:00:00,{state}\n")
    found = read_observations(tmp_path / "a.csv", time_unit="hours", origin="2024-01-13")
    assert (found.times.tolist(), found.states.tolist()) == ([0, 6], [[float(state)]] * 2)
