"""Compressed files, Stata and Parquet files, and what workbooks store."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import MAC_EPOCH

import ietdmfc as mf
from ietdmfc.base.limits import LIMITS
from ietdmfc.readers.formats import compression
from ietdmfc.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore::ietdmfc.DataWarning")

TEXT = b"t,x\n0,1.5\n1,2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "a").write_bytes(data)
        return mf.read_observations(tmp_path / "a", **options)

    return read


def zipped(members, method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return out.getvalue()


def saved(write, **options):
    out = io.BytesIO()
    write(out, **options)
    return out.getvalue()


def workbook(rows, time_format=None, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"][1:] if time_format else ():
        cell.number_format = time_format
    return saved(book.save)


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"d/": "", "d/a.csv": data, "__MACOSX/d/._a.csv": "?", "README.txt": "?"}),
    "stored zip": lambda data: zipped({"a": data}, zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_compressed_table_is_known_by_its_contents(read, pack, monkeypatch):
    for data in (TEXT, TEXT.decode().encode("utf-16"), workbook([["t", "x"], [0, 1.5], [1, 2.5]])):
        assert read(pack(data)).states.tolist() == [[1.5], [2.5]]
    with pytest.raises(mf.InputError, match="cannot be unpacked"):
        read(pack(TEXT)[:-9])
    monkeypatch.setattr(compression, "_BLOCK", 1)
    assert read(pack(TEXT)).states.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_the_limits_stop_the_unpacking(read, pack, monkeypatch):
    """The damaged end would be refused for another reason, if it were reached."""
    monkeypatch.setattr(compression, "_BLOCK", 1000)
    monkeypatch.setattr(compression, "MAX_UNPACKED_BYTES", 50_000)
    monkeypatch.setitem(LIMITS, "rows", 10)
    for data, limit in ((b"0,1\n", "10 rows"), (b"0,1,", "50,000 bytes")):
        with pytest.raises(mf.LimitError, match=limit):
            read(pack(data * 100_000)[:-4])


def test_a_zip_or_a_workbook_is_refused_by_its_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(compression, "MAX_UNPACKED_BYTES", 10)
    for data in (zipped({"a.csv": TEXT}), workbook([["t", "x"], [0, 1]])):
        with pytest.raises(mf.LimitError, match="10 bytes"):
            read(data)


def test_a_zip_of_several_tables_is_refused(read):
    with pytest.raises(mf.InputError, match=r"'a\.csv', 'b\.csv'\. Unpack"):
        read(zipped({"a.csv": TEXT, "b.csv": TEXT}))


PANEL = pd.DataFrame(
    {
        "agent": [7.0, 7.0, 7.0, 8.0],
        "t": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-02"]),
        "x": np.array([1.5, -99.99, 2.5, np.nan], dtype=np.float32),
        "arm": np.array([1, 1, 1, 2], dtype=np.int8),
    }
)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(read, version):
    labels = {"arm": {1: "control", 2: "drug"}}
    data = saved(PANEL.to_stata, write_index=False, version=version, value_labels=labels)
    found = read(data, time_unit="days", missing=-99.99, text_inputs=["arm"])
    assert (found.agents, found.times.tolist()) == (("7", "8"), [0, 1, 3, 1])
    assert_array_equal(found.states.ravel(), [1.5, np.nan, 2.5, np.nan])
    assert found.inputs["arm"].tolist() == ["control"] * 3 + ["drug"]
    for where in ("arm == 1", "arm == 'control'"):
        assert read(gzip.compress(data), time_unit="days", where=where).agents == ("7",)
    with pytest.raises(mf.InputError, match="not a readable Stata file"):
        read(data[:200])


def test_parquet(read):
    pytest.importorskip("pyarrow")
    data = saved(PANEL.assign(agent=list("aaab"), tags=[[1], [], [2], [3]]).set_index("t").to_parquet)
    found = read(data, time_unit="days", missing=-99.99)
    assert (found.agents, found.times.tolist()) == (("a", "b"), [0, 3, 1])
    with pytest.raises(mf.InputError, match="not a readable Parquet file"):
        read(data[:-20])


def test_parquet_without_pyarrow_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(mf.InputError, match="pip install pyarrow"):
        read(b"PAR1\x15\x00PAR1")


def with_formulas(cells, stale):
    """A workbook of t, x and spare, in which ``cells`` gives the XML of those formulas that it names."""
    with zipfile.ZipFile(io.BytesIO(workbook([["t", "x", "spare"], [0, 71, 73], [1, 72, 74]]))) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for address, (kind, result) in cells.items():
        value = {"B2": 71, "B3": 72, "C2": 73, "C3": 74}[address]
        old, sheet = f'<c r="{address}" t="n"><v>{value}</v></c>', "xl/worksheets/sheet1.xml"
        assert old in parts[sheet]
        parts[sheet] = parts[sheet].replace(old, f'<c r="{address}" t="{kind}"><f>A2</f>{result}</c>')
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(
        'fullCalcOnLoad="1"', f'fullCalcOnLoad="{stale:d}"'
    )
    return zipped(parts)


ZERO = ("n", "<v>0</v>")


@pytest.mark.parametrize(
    ("cells", "stale"),
    [
        ({"B2": ZERO, "B3": ZERO}, True),
        ({"B2": ("n", "<v/>")}, False),
        ({"B2": ("str", "")}, False),
        ({"B2": ("str", "<v></v>")}, True),
    ],
)
def test_a_formula_with_no_result_is_refused(read, cells, stale):
    with pytest.raises(mf.InputError, match="cell B2: the formula has never been calculated"):
        read(with_formulas(cells, stale))


@pytest.mark.parametrize(
    ("cells", "stale", "states"),
    [
        ({"B2": ZERO, "B3": ZERO}, False, [0, 0]),
        ({"B2": ZERO, "B3": ("n", "<v>5</v>")}, True, [0, 5]),
        ({"B2": ("str", "<v></v>")}, False, [np.nan, 72]),
        ({"C2": ZERO, "C3": ("n", "")}, True, [71, 72]),
    ],
)
def test_a_formula_with_a_result_or_in_a_spare_column_is_no_obstacle(read, cells, stale, states):
    assert_array_equal(read(with_formulas(cells, stale)).states.ravel(), states)


@pytest.mark.parametrize(
    ("start", "step", "time_format", "tolerance"),
    [
        (0, 1 / 3000, "mm:ss.000", 1e-9),
        (0, 1e-5, "[h]:mm:ss.000", 0),
        (45000.5, 0.0025, "yyyy-mm-dd hh:mm:ss.000", 0),
        (45000, 600, "dd/mm/yyyy", 0),
        (0, 9 * 3600, "h:mm", 0),
        (58, 86400, "h:mm", 0),
        (0, 20 * 86400, "d h:mm", 0),
    ],
)
def test_a_workbooks_times_keep_their_digits(read, start, step, time_format, tolerance):
    seconds = step * np.arange(6)
    rows = [["t", "x"], *([start + second / 86400, 1] for second in seconds)]
    found = read(workbook(rows, time_format), time_unit="seconds")
    assert_allclose(found.times - found.times[0], seconds, atol=tolerance, rtol=1e-14)


def test_a_series_that_was_filled_down_keeps_its_whole_seconds(read):
    serials = np.cumsum([45000, *[1 / 24] * 300])
    found = read(workbook([["t", "x"], *([serial, 1] for serial in serials)], "d/m/yy h:mm"), time_unit="h")
    assert found.times.tolist() == list(range(301))


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_both_epochs(read, epoch):
    data = workbook([["t", "x"], [datetime(2024, 3, 1, 6), 1]], epoch=epoch)
    assert read(data, time_unit="hours", origin="2024-03-01").times.tolist() == [6]


def test_a_stray_cell_does_not_widen_every_row(reports):
    assert len(read_table(reports / "stray-cell.xlsx").names) < 200
