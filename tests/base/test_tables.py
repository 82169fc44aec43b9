"""Tables keep their numbers, and users' text stays text."""

import csv
import io
import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.tables import Table, plain
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit

HOSTILE = [
    "<script>alert(1)</script>",
    "=1+1",
    " @SUM(A1)",
    "a\r=2+2",
    "a|b\nc",
    r"\input{x} 50% & $y_1^2$ #~",
    "[link](x) *bold* `code`",
    "\x1b[31mred\u202e",
    "\udcff",
    'say "hi", twice',
]
TABLE = Table(
    pd.DataFrame({"<b>=name</b>": pd.Series(HOSTILE, dtype=object), "value": -np.pi}),
    "<i>title</i>\n\\end{x}",
    ["<u>\n% note"],
)


def test_csv_holds_no_formula_and_every_digit():
    header, *rows = csv.reader(io.StringIO(TABLE.to_csv(), newline=""))
    assert header == ["<b>=name</b>", "value"]
    assert len(rows) == len(HOSTILE)
    assert not any(name.lstrip().startswith(tuple("=+-@")) for name, _ in rows)
    assert [rows[1][0], rows[-1][0]] == ["'=1+1", HOSTILE[-1]]
    assert {float(value) for _, value in rows} == {-np.pi}
    assert Table(pd.DataFrame({"=a": ["007", "-3"]})).to_csv() == "'=a\n007\n-3\n"


def test_html_holds_only_our_own_tags():
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags, texts = set(), []
    Reader().feed(TABLE.to_html())
    assert tags == {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p"}
    assert HOSTILE[0] in texts


def test_markdown_keeps_its_columns_and_has_no_markup():
    lines = TABLE.to_markdown().splitlines()
    rows = [re.sub(r"\\.", "", line) for line in lines if line.startswith("|")]
    assert [row.count("|") for row in rows] == [3] * (len(HOSTILE) + 2)
    assert not set("<>[]*`$") & set("".join(rows))


def test_greek_names_become_latex_commands():
    latex = Table(pd.DataFrame({"parameter": ["ω₁", "λ", "Φ", "Λ"]})).to_latex()
    assert latex.isascii()
    assert re.findall(r"\$\\(\w+)\$", latex) == ["omega", "lambda", "Phi", "Lambda"]


def test_latex_holds_only_our_own_commands():
    body = [line for line in TABLE.to_latex().splitlines() if not line.startswith("%")]
    ours = {"begin", "end", "toprule", "midrule", "bottomrule", "parbox", "raggedright", "strut"}
    assert all(
        name in ours or name.startswith("text") for name in re.findall(r"\\([a-zA-Z]+)", "\n".join(body))
    )
    bare = [re.sub(r"\\[&%$#_{}]", "", line) for line in body if line.endswith(r"\\")]
    assert [line.count("&") for line in bare] == [1] * (len(HOSTILE) + 1)
    assert not set("%#_^~") & set("".join(bare))
    numbers = Table(pd.DataFrame({"x": [1.5e-7, -np.inf, np.nan]})).to_latex()
    assert all(text in numbers for text in [r"$1.5\times 10^{-7}$", r"$-\infty$", "n/a"])


def test_text_cannot_steer_a_terminal():
    lines = str(TABLE).split("\n")
    assert len(lines) == len(HOSTILE) + 4
    assert all(line.isprintable() for line in lines)


def test_a_narrow_interval_and_close_times_keep_the_digits_that_tell_them_apart():
    model = LinearSDE(A=0, K=1, D=1e-3).transitions(1.7e9 + np.arange(3))
    result = fit(model, [0, 1_000_000.1235, 2_000_000.246])
    assert str(result.table()).split()[-4:] == [
        "1000000.12300",
        "(0.00071)",
        "[1000000.12161,",
        "1000000.12439]",
    ]
    assert "1700000002" in result.running().table().to_markdown()


def test_summaries_of_estimates_are_rounded_to_the_median_standard_error():
    rows = {"least": [-17.74, 0.21072], "mean": [3.223, 0.29324], "median_se": [15.19, 0.02116]}
    lines = str(Table(pd.DataFrame(rows), "Spread")).splitlines()
    assert [line.split() for line in lines[-2:]] == [["-18", "3", "15"], ["0.211", "0.293", "0.021"]]


def test_a_label_that_utf8_cannot_hold_is_shown_as_an_escape():
    result = fit(
        LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2]), [[0, 2, 2], [0, 1, 4]], labels=["a\udcff", "b"]
    )
    assert result.table().to_csv().splitlines()[1].startswith(r"a\udcff,")
    assert r"a\udcff" in repr(result)


def test_a_long_table_is_cut_for_display_only():
    table = Table(pd.DataFrame({"n": pd.array([None, *range(1, 100)], dtype="Int64")}))
    for shown in (repr(table), table._repr_html_()):
        assert "first 60 of 100 rows" in shown
        assert "99" not in shown
    for whole in (str(table), table.to_html(), table.to_markdown(), table.to_latex()):
        assert "99" in whole
        assert "n/a" in whole


@pytest.mark.parametrize("suffix", ["csv", "md", "tex", "html", "txt"])
def test_saving_never_replaces_a_file_unasked(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    TABLE.save(path)
    with pytest.raises(InputError, match="exists"):
        Table(pd.DataFrame({"x": [1]})).save(path)
    assert "-3.14" in path.read_text(encoding="utf-8")
    Table(pd.DataFrame({"x": [1]})).save(path, overwrite=True)
    assert "3.14" not in path.read_text(encoding="utf-8")
    with pytest.raises(InputError, match="suffix"):
        TABLE.save(tmp_path / "table.docx")


def test_plain_values_are_strict_json():
    value = {1: np.array([[1.0, np.nan]]), "b": (np.float32("inf"), np.int64(2), np.True_, np.array(np.nan))}
    assert json.dumps(plain(value), allow_nan=False) == '{"1": [[1.0, null]], "b": [null, 2, true, null]}'
