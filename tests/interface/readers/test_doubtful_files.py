"""Files that look like something else are read rightly, warned of or refused."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.observations import read_observations

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.base.exceptions.DataWarning")

HOURS, DAYS = {"time_unit": "hours"}, {"time_unit": "days"}


@pytest.fixture
def read(tmp_path):
    def read(source, **options):
        if isinstance(source, str):
            (tmp_path / "a.txt").write_text(source, encoding="utf-8")
            source = tmp_path / "a.txt"
        return read_observations(source, dimension=1, **options)

    return read


def periods(frequency):
    return pd.Series([1.5, 2.5, 3.5], pd.period_range("2024-01-01", periods=3, freq=frequency))


@pytest.mark.parametrize(
    ("source", "options", "times"),
    [
        ("t (s)  x  y\n0 1.5 9\n1 2.5 8\n2 3.5 7\n", {}, [0, 1, 2]),
        ("# time [s] x (m / s) y\n0 1.5 9\n1 2.5 8\n2 3.5 7\n", {}, [0, 1, 2]),
        ('"","X","t","level"\n"1",1,0,1.5\n"2",2,1,2.5\n"3",3,2,3.5\n', {}, [0, 1, 2]),
        ('"X.1","X","t","level"\n1,11,0,1.5\n2,12,1,2.5\n3,13,2,3.5\n', {}, [0, 1, 2]),
        ("Unnamed: 0.1,Unnamed: 0,t,a\n0,0,0,1.5\n1,1,1,2.5\n2,2,2,3.5\n", {"wide": True}, [0, 1, 2]),
        ('"t"\t"x"\t"note"\n"1"\t0\t1.5\t\n"2"\t0.5\t2.5\t\n"3"\t1\t3.5\t\n', {}, [0, 0.5, 1]),
        ('"t","x"\n"1","1.5",\n"2","2.5",\n"3","3.5",\n', {}, [1, 2, 3]),
        ("t\tx\n1\t1.5\t\n2\t2.5\t\n3\t3.5\t\n", {}, [1, 2, 3]),
        ("date,t,x\n2024-01-01,09:30,1.5\n2024-01-02,08:30,2.5\n2024-01-02,10:30,3.5\n", HOURS, [0, 23, 25]),
        ("date,x\n202311,1.5\n202312,2.5\n202401,3.5\n", DAYS, [0, 30, 61]),
        ("date,x\n20240130.0,1.5\n20240131.0,2.5\n20240201.0,3.5\n", DAYS, [0, 1, 2]),
        ("t,x\n1699996400,1.5\n1.7e+09,2.5\n1700003600,3.5\n", HOURS, [0, 1, 2]),
        ("t,x\n11:30\u202fAM,1.5\n12:30\u202fPM,2.5\n1:30\u202fPM,3.5\n", HOURS, [11.5, 12.5, 13.5]),
        (
            "t,x\n13/1/2024 11:30 p.m.,1.5\n14/1/2024 12:30 a.m.,2.5\n14/1/2024 1:30 a.m.,3.5\n",
            HOURS,
            [0, 1, 2],
        ),
        (periods("Q-MAR"), DAYS | {"origin": "2024-01-01"}, [0, 91, 182]),
        (periods("W"), DAYS | {"origin": "2024-01-01"}, [0, 7, 14]),
    ],
)
def test_it_is_read_rightly(read, source, options, times):
    found = read(source, **options)
    assert_allclose(found.times, times)
    assert found.states.ravel().tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("t,depth, m,x,y\n0,9,1.5,7\n1,9,2.5,8\n", {}, "5 names, but the rows have 4 cells"),
        ('"X","t","level"\n2,0,1.5\n5,1,2.5\n9,2,3.5\n', {}, "rises like the row numbers"),
        ("date,x\n202311,1\n202312,2\n202401,3\n", {}, "years and months"),
        ("date,x\n20240131.0,1\n20240201.0,2\n", {}, "If they are dates"),
        ("date,x\n240130,1\n240131,2\n240201,3\n", {}, "dates or times of day"),
        ("date,x\n2023365,1\n2024001,2\n", {}, "dates or times of day"),
        ("time,x\n0845,1\n0900,2\n", {}, "dates or times of day"),
        ("agent,date,t,x\na,2024-01-01,9,1\na,2024-01-02,8,2\na,2024-01-03,10,3\n", {}, "dates in 'date'"),
        ("on,time,x\n2024-01-01,09:30:00,1\n2024-01-02,10:15:00,2\n", HOURS, "although 'on' changes"),
        ("agent,time,x\na,11:30:00,1\na,12:30:00,2\na,1:30:00,3\n", HOURS, "clock runs backward at line 4"),
        ("t,x\n12/31/70,1\n12/31/68,2\n", DAYS, "from 1968-12-31 to 1970-12-31"),
        ("t,x\n0,1.1\n1,-9999\n2,1.3\n3,-9999\n", {}, "2 state(s) of -9999 were read as numbers"),
    ],
)
def test_a_doubt_is_stated(read, text, options, doubt):
    assert doubt in " ".join(read(text, **options).notes)


@pytest.mark.parametrize(
    "text",
    [
        "t,x\n1959,1\n1960.0,2\n2010,3\n",
        "t,x\n0,997\n1,998\n2,999\n",
        "t,x,note\n0,1\n1,2,checked\n2,3\n",
        "date,t (days),x\n2024-01-01,0,1\n2024-01-02,1,2\n",
        "agent,t,x\na,1,1\na,0,2\na,2,3\n",
    ],
)
def test_an_ordinary_file_raises_no_doubt(read, text):
    assert read(text).notes == ()


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        ("t air temp x y\n0 20 1.5 9\n1 21 2.5 8\n", "5 names", {"header": 0, "time": 1, "state": 3}),
        ("day,T,x\n0,12.5,1.5\n1,11.1,2.5\n", "'T' or 'day'", {"time": "day"}),
        ("Timestamp,T (°C),x\n0,12.5,1.5\n1,11.1,2.5\n", "or 'Timestamp'", {"time": "Timestamp"}),
    ],
)
def test_it_is_refused_and_the_remedy_works(read, text, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read(text)
    found = read(text, **remedy)
    assert (found.times.tolist(), found.states.ravel().tolist()) == ([0, 1], [1.5, 2.5])
