import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ietdmfc.base.exceptions import DataWarning, InputError, LimitError
from ietdmfc.base.limits import LIMITS
from ietdmfc.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "a.csv"

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def test_failed_replications_are_nan_and_groups_stay_as_typed(table):
    results = table("method,b,se\n007,0.5,0.1\nNA,NA,\n 007 ,nan,#N/A\n7,1e-3,.\n")
    numbers = results.numbers([results.find("SE", "--se"), results.find(2, "--estimate")])
    assert_array_equal(numbers, [[0.1, 0.5], [np.nan] * 2, [np.nan] * 2, [np.nan, 0.001]])
    codes, labels = results.labels(results.find("method", "--by"))
    assert (codes.tolist(), labels) == ([0, 1, 0, 2], ("007", "NA", "7"))


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30),
    st.sampled_from([(",", ".", "-"), (";", ",", "-"), ("\t", ".", "−"), (" ", ",", "−")]),
)
def test_every_double_survives(table, values, form):
    delimiter, decimal, minus = form
    lines = (f"0.5{delimiter}{value!r}\n".replace(".", decimal).replace("-", minus) for value in values)
    assert table(f"a{delimiter}b\n" + "".join(lines)).numbers([0, 1])[:, 1].tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "numbers"),
    [
        ("a,b\n1,1.234\n2,7\n", {}, [1.234, 7]),
        ("a;b\n1;1.234\n2;0.5\n", {}, [1.234, 0.5]),
        ("a;b\n0,5;1,234\n2;7\n", {}, [1.234, 7]),
        ("a;b\n1;1.234\n2;7\n", {"decimal": "comma"}, [1234, 7]),
        ("a;b\n1;1.234\n2;7\n", {"decimal": "."}, [1.234, 7]),
        ("a;b\n1;1.234,5\n2;2.000\n", {}, [1234.5, 2000]),
        ('a,b\n1,"1,234.5"\n2,"2,000"\n', {}, [1234.5, 2000]),
        ('a,b\n1,"0,5"\n2,7\n', {}, [0.5, 7]),
        ("a;b\n1;1\u00a0234,5\n2;7\n", {}, [1234.5, 7]),
        ("a b\n1 1.5D+02\n2 +.5\n", {}, [150, 0.5]),
    ],
)
def test_decimal_marks(table, text, options, numbers):
    assert table(text, **options).numbers([0, 1])[:, 1].tolist() == numbers


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;7\n2;1.234\n", r"line 3, column 'b': '1.234'.*--decimal point or --decimal comma"),
        ("a\tb\n1\t1,234\n", r"line 2.*'1,234'.*--decimal"),
        ('a,b\n1,"1,234"\n', r"line 2.*'1,234'.*--decimal"),
        ("a;b\n0,5;1.234\n", r"line 2.*'1.234'.*--decimal comma"),
        ("a;b\n0,5;0.5\n", r"line 2.*'0.5'.*Use one mark"),
        ("a,b\n1,2\n\n3,ca. 4\n", r"line 4, column 'b': 'ca. 4' is not a finite number"),
        ('a,b,c\n1,2,"two\nlines"\n3,#DIV/0!,\n', r"line 4.*'#DIV/0!'"),
        ("a,b\n1,2\n3,-Inf\n", r"line 3.*'-Inf' is not a finite"),
        ("a,b\n1,2\n3,1e999\n", r"line 3.*'1e999' is not a finite"),
        ("a,b\n1,True\n2,False\n", r"line 2.*'True'"),
        ("a,b\n1,1_000\n", r"line 2.*'1_000'"),
        ("a,b\n" + "1,2\n" * 200 + "3,1\x002\n", r"line 202"),
        ("a,b\n" + "1,2.5\n" * 200 + "3,inf\n", r"line 202.*'inf'"),
        ("a;b\n" + "1;2,5\n" * 200 + "3;1.234\n", r"line 202.*'1.234'"),
        ("a,b\n1,2,5\n2,3,5\n", r"line 2: '1,2,5' has 3 cell"),
        ("a,b,c\n1,2,3\n4,6\n7,8,9\n", r"line 3: '4,6' has 2 cell"),
        ("a b\n2024-01-01 10:00 1\n2024-01-02 10:00 2\n", r"line 2.*3 cell"),
        ('a,b,c\n1,2,"oops\n3,4,x\n5,6,y\n', r"line 2: a quotation mark is not closed"),
        ("a,b\n", "no rows of data"),
        ("a,b\n,\n", "no rows of data"),
    ],
    ids=lambda value: value[-24:],
)
def test_refusals_give_line_value_and_remedy(table, text, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        table(text).numbers([0, 1])


def test_lines_left_out_are_counted(table):
    with pytest.warns(DataWarning) as caught:
        read = table('a,b\n1,2\n# moved 5", restarted\n,\n3,4\n,\n')
    assert read.numbers([0, 1]).tolist() == [[1, 2], [3, 4]]
    assert [str(warning.message) for warning in caught] == read.notes
    assert "1 comment line(s) were left out, the first at line 3" in read.notes[0]
    assert "2 row(s) of empty cells were left out, the first at line 4" in read.notes[1]


@pytest.mark.parametrize("first", ["0,abc", "NA,NA", "0,", "1,2"])
def test_the_first_row_of_a_headerless_table_is_never_a_header(table, first):
    assert len(table(f"{first}\n1,0.5\n2,0.7\n3,0.1\n")) == 4


def test_a_header_can_be_given(table):
    with pytest.warns(DataWarning, match="--header 1"):
        assert len(table("0,1\n0.5,2\n")) == 2
    assert table("0,1\n0.5,2\n", header=1).names == ("0", "1")
    assert len(table("a,b\n0.5,2\n", header=0)) == 2


def test_finding_columns(table):
    read = table("T,t,Speed (m/s),v,v\n1,2,3,4,5\n")
    assert [read.find(name, "--se") for name in ("T", "t", "speed", "5", 4)] == [0, 1, 2, 4, 3]
    for name, message in [("sped (m/s)", "--se.*Did you mean 'Speed"), ("v", "4 and 5"), (0, "from 1")]:
        with pytest.raises(InputError, match=message):
            read.find(name, "--se")


def test_a_code_page_is_reported_only_for_text_that_is_used(table):
    data = "who,b,place\nЖук,1,x\nЖук,2,x\n".encode("cp1251")
    read = table(data)
    assert read.labels(2)[1] == ("x",)
    with pytest.warns(DataWarning, match="Windows-1252.*--encoding"):
        assert len(read.labels(0)[1]) == 1
    assert table(data, encoding="cp1251").labels(0)[1] == ("Жук",)


def test_composed_and_decomposed_accents_are_one_label(table):
    assert table("who,b\nZo\u00eb,1\nZoe\u0308,2\n").labels(0)[1] == ("Zoë",)


def test_workbooks(table):
    rows = [["Results"], [], ["id", "b"], ["007", 1.234], [7, None], ["x", "oops"]]
    read = table(workbook(data=rows, unused=[]))
    assert read.labels(0)[1] == ("007", "7", "x")
    with pytest.raises(InputError, match="line 6, column 'b': 'oops'"):
        read.numbers([1])
    several = workbook(notes=[["hello"]], data=rows[:5])
    with pytest.raises(InputError, match=r"'notes', 'data'.*--sheet"):
        table(several)
    for sheet in ("Data", 2):
        assert_array_equal(table(several, sheet=sheet).numbers([1]), [[1.234], [np.nan]])
    with pytest.raises(InputError, match="cell B2: the formula has never been calculated"):
        table(workbook(data=[["a", "b"], [1, "=A2*2"]])).numbers([1])
    with pytest.raises(InputError, match="not a readable workbook"):
        table(several[:-40])


def test_frames_keep_their_index_and_are_not_changed():
    frame = pd.DataFrame(
        {"b": pd.array([1, None], dtype="Int64"), "se": ["0.5", "oops"]},
        index=pd.Index(["u", "v"], name="id"),
    )
    before = frame.copy()
    read = read_table(frame)
    assert read.labels(read.find("id", "--by"))[1] == ("u", "v")
    assert_array_equal(read.numbers([0]), [[1], [np.nan]])
    with pytest.raises(InputError, match=r"row 2 \(index v\), column 'se': 'oops'"):
        read.numbers([1])
    pd.testing.assert_frame_equal(frame, before)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a;b\r\n0,5;2\r\n")))
    read = read_table("-")
    assert (read.source, read.numbers([0, 1]).tolist()) == ("standard input", [[0.5, 2]])


def test_the_row_limit(table, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows", 2)
    assert len(table("a,b\n1,2\n3,4\n")) == 2
    with pytest.raises(LimitError, match="3 rows"):
        table("a,b\n1,2\n3,4\n5,6\n")


def test_published_simulation_results(shared):
    path = shared / "outside" / "MIsim.csv"
    read = read_table(path)
    assert read.labels(1)[1] == ("CC", "MI_T", "MI_LOGT")
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    assert read.numbers([2, 3]).tolist() == [[float(row[2]), float(row[3])] for row in rows]
