"""What a reader sees of a table: digits that the errors support, words, and LaTeX that fits a page."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ietdmfc as mf
from ietdmfc.base.output.rounding import with_error

ROWS = pd.DataFrame(
    {
        "parameter": ["kappa", "sigma", "lost"],
        "estimate": [1.14166, 20412.3, np.nan],
        "std_error": [0.87312, 4987.0, np.nan],
        "lower": [-0.56962, 10637.9, np.nan],
        "upper": [2.85294, np.inf, np.nan],
    }
)


def cells(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    return [line[2:-2].split(" | ") for line in [lines[0], *lines[2:]]]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.14166, 0.87312, "1.14 (0.87)"),
        (0.3, 0.0996, "0.30 (0.10)"),
        (-0.0004, 0.25, "0.00 (0.25)"),
        (15099.0, 3146.0, "15100 (3100)"),
        (1.23456e-9, 2.1e-11, "1.235e-09 (2.1e-11)"),
        (6.0221e23, 3.4e20, "6.0221e+23 (3.4e+20)"),
        (np.pi, 0.0, "3.142 (0)"),
    ],
)
def test_a_value_is_rounded_to_the_second_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-40, 40))
def test_rounding_moves_nothing_by_more_than_a_twentieth_of_the_error(ratio, mantissa, power):
    error = mantissa * 10.0**power
    shown = [float(word.strip("()")) for word in with_error(ratio * error, error).split()]
    assert shown == pytest.approx([ratio * error, error], rel=0, abs=0.0503 * error)


def test_estimates_errors_and_intervals_are_paired_and_line_up():
    assert cells(mf.Table(ROWS)) == [
        ["Parameter", "Estimate (SE)", "Interval"],
        ["kappa", "1.14 (0.87)", "[-0.57, 2.85]"],
        ["sigma", "20400 (5000)", "[10600, inf]"],
        ["lost", "n/a", "n/a"],
    ]
    kappa, sigma = str(mf.Table(ROWS)).splitlines()[2:4]
    assert kappa.index(".") == sigma.index("20400") + 5
    assert (kappa.index("("), kappa.index(",")) == (sigma.index("("), sigma.index(","))


def test_an_interval_that_is_cut_short_keeps_its_ends_apart():
    short = ROWS.iloc[:1].assign(lower=1.1411, upper=1.1423)
    assert cells(mf.Table(short))[1][2] == "[1.14110, 1.14230]"


def test_monte_carlo_errors_are_found_by_name_and_symbols_keep_their_case():
    row = {
        "mean_rmse": 0.16123,
        "mean_rmse_mcse": 0.0151,
        "width": 0.69221,
        "mcse": 1e-17,
        "k": 1 / 3,
        "sigma": 2,
    }
    assert cells(mf.Table(pd.DataFrame([row]))) == [
        ["Mean RMSE (MCSE)", "Width (MCSE)", "k", "sigma"],
        ["0.161 (0.015)", "0.6922 (0)", "0.3333", "2"],
    ]


def test_format_changes_what_is_shown_and_nothing_that_is_exported():
    table = mf.Table(ROWS).format(
        digits={"estimate": 3},
        labels={"kappa": r"$\hat\kappa_1$ in 1/s", "estimate": "Fit & more"},
        caption=r"50% of $\sigma^2$",
        columns=["parameter", "estimate", "std_error"],
    )
    assert cells(table)[:2] == [
        ["Parameter", r"Fit \& more (SE)"],
        [r"$\hat\kappa_1$ in 1/s", "1.142 (0.873)"],
    ]
    assert r"\caption{50\% of $\sigma^2$}" in table.to_latex()
    for form in (str(table), table.to_html()):
        assert "κ̂₁ in 1/s" in form
        assert "50% of σ²" in form
    assert table.to_csv() == ROWS.to_csv(index=False, lineterminator="\n")
    assert "{table}" not in mf.Table(ROWS, "Title").to_latex()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": ["estimat"]}, "Did you mean 'estimate'"),
        ({"digits": {"se": 2}}, "Unknown column"),
        ({"digits": 2.5}, "counts decimals"),
        ({"labels": ["a"]}, "must be a dict"),
    ],
)
def test_a_wrong_format_is_refused(options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.Table(ROWS).format(**options)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_and_fits_the_page(tmp_path):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"position": "near the edge", "estimand": [f"private_error{k}" for k in range(80)]})
    for name in ("bias", "rmse", "coverage", "relative_precision", "width"):
        wide[name] = rng.standard_normal(80) * 10.0 ** rng.integers(-9, 5, 80)
        wide[f"{name}_mcse"] = wide[name].abs() / 30
    wide["message"] = ["The search did not converge, so give another start for 50% of Λ & $σ_1$."] * 80
    fits = pd.concat([ROWS.assign(fit=name) for name in ("MLE", "WLS", "Bayes", "Euler")])
    tables = [
        mf.Table(ROWS, "θ ≤ 1", ["A note."]),
        mf.Table(wide, "Wide"),
        mf.Table(fits, "Fits", across="fit"),
    ]
    tables += [table.format(caption=True, labels={"kappa": r"$\hat\kappa$"}) for table in tables]
    body = "\n\n".join(table.to_latex() for table in tables)
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert re.findall("Overfull.*|Float too large.*", done.stdout) == []
    assert tables[2].to_latex().count(r"\toprule") == 1
