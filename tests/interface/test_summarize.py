import json

import numpy as np
import pandas as pd
import pytest
from command import invoke
from planted import LeastSquares

import ietdmfc as mf

COLUMNS = ("--truth", "0.5", "--estimate", "b", "--se", "se")
PUBLISHED = {
    "bias": "bias", "rbias": "relative_bias", "empse": "empirical_se", "mse": "mse", "modelse": "model_se",
    "relprec": "relative_precision", "relerror": "relative_error_se", "cover": "coverage", "power": "power",
    "becover": "bias_eliminated_coverage", "thetamean": "mean_estimate", "thetamedian": "median_estimate",
    "se2mean": "mean_variance", "se2median": "median_variance", "nsim": "n",
}  # fmt: skip


def summarize(text, *arguments):
    return invoke("summarize", "-", *COLUMNS, *arguments, stdin=text.encode())


def test_the_published_summary_is_reproduced_to_its_printed_digits(shared):
    pairing = ("--by", "method", "--reference", "CC", "--replication", "dataset")
    output = invoke("summarize", shared / "outside/MIsim.csv", *COLUMNS, *pairing, "--json").json
    groups = {group["group"]: group for group in output["groups"]}
    rows = json.loads((shared / "outside/MIsim.published.json").read_text())["rows"]
    assert (len(rows), output["warnings"]) == (45, [])
    for row in rows:
        group, name = groups[row["method"]], PUBLISHED[row["stat"]]
        found = group["measures"].get(name) or {"value": (group | group["descriptives"])[name]}
        assert float(f"{found['value']:.7g}") == row["est"], row
        if (row["method"], row["stat"]) == ("CC", "relprec"):
            # Against itself a method has no error. The published 9e-8 is the root of a rounding error.
            assert found["mcse"] == 0
        elif row["mcse"] is not None:
            assert float(f"{found['mcse']:.7g}") == row["mcse"], row


def test_a_table_of_the_engines_replications_gives_the_engines_measures():
    model = mf.LinearSDE(A=-1, K=1, D=1).transitions([0, 1, 2])
    conditions = {"drawn": mf.Condition(model, 0, lambda count, rng: rng.random((count, 1)))}
    result = mf.monte_carlo(
        conditions, {"a": LeastSquares(0.2)}, replications=900, seed=0, block=200, levels=[0.8]
    )
    draws = result.draws("drawn", "a")
    frame = pd.DataFrame({"true": draws.truth[:, 0], "b": draws.estimate[:, 0], "s": draws.std_error[:, 0]})
    found = mf.summarize(frame, truth="true", estimate="b", se="s", level=0.8).groups["all"].measures
    for name, measure in result.measures("drawn", "a").items():
        np.testing.assert_allclose(found[name], np.ravel(measure), rtol=1e-9, atol=1e-15, err_msg=name)


def test_missing_numbers_are_counted_as_failed():
    output = summarize("m;b;se\nx;0,4;0,1\nx;NA;0,1\nx;0,8;0,1\nx;9;\ny;;\n", "--by", "m", "--json").json
    x, y = output["groups"]
    assert (x["group"], x["n"], x["failed"], y["n"], y["failed"]) == ("x", 2, 2, 0, 1)
    assert x["measures"]["bias"] == pytest.approx({"value": 0.1, "mcse": 0.2})
    assert x["measures"]["coverage"]["value"] == 0.5
    assert y["measures"]["coverage"] == {"value": None, "mcse": None}
    assert "3 of 5 rows" in output["warnings"][0]


def test_a_fit_that_diverged_is_counted_as_failed():
    (group,) = summarize("b,se\n0.4,0.1\n-Inf,0.1\n0.8,0.1\n9, inf\n", "--json").json["groups"]
    assert (group["n"], group["failed"], group["measures"]["bias"]["value"]) == (2, 2, pytest.approx(0.1))
    frame = pd.DataFrame({"b": [0.4, np.inf, 0.8], "se": 0.1})
    with pytest.warns(mf.DataWarning, match="1 of 3 rows"):
        assert mf.summarize(frame, truth=0.5, estimate="b", se="se").groups["all"].failed == 1


def test_a_tables_own_intervals_are_used():
    text = "b,se,lo,hi\n0.5,1,0.6,0.7\n0.5,1,0.2,0.5\n"
    measures = summarize(text, "--lower", "lo", "--upper", "hi", "--json").json["groups"][0]["measures"]
    assert (measures["coverage"]["value"], measures["width"]["value"]) == pytest.approx((0.5, 0.2))


def test_groups_are_paired_by_replication_within_each_condition():
    rng = np.random.default_rng(0)
    errors = {"small": rng.standard_normal(50), "large": rng.standard_normal(50)}
    parts = [
        pd.DataFrame({"size": size, "method": method, "run": range(50), "b": factor * error, "se": 1.0})
        for size, error in errors.items()
        for method, factor in {"old": 1, "new": 0.5}.items()
    ]
    frame = pd.concat(parts).sample(frac=1, random_state=0)
    options = {"truth": 0, "estimate": "b", "se": "se", "by": ["size", "method"], "reference": "old"}
    groups = mf.summarize(frame, replication="run", **options).groups
    for size, error in errors.items():
        measures = groups[f"{size}, new"].measures
        assert measures["relative_precision"] == pytest.approx((300, 0), abs=1e-4)
        assert measures["mse_difference"].value == pytest.approx(-0.75 * np.mean(error**2))
    with pytest.warns(mf.DataWarning, match="paired in order"):
        mf.summarize(frame, **options)


def test_the_table_is_printed_and_written_with_its_text_inert(tmp_path):
    text, out = "m,b,se\n=SUM(A1),0.4,0.1\n=SUM(A1),0.8,0.1\n", tmp_path / "measures.csv"
    assert "bias_eliminated_coverage" in summarize(text, "--by", "m", "--out", out).out
    assert out.read_text().splitlines()[1].startswith("'=SUM(A1),2,0,bias,0.1")
    assert summarize(text, "--out", out).code == 2


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("b,sd\n1,2\n", (), "no column 'se'"),
        ("b,se\n1,2\n1,-2\n", (), "line 3"),
        ("b,se\n1,2\noops,2\n3,4\n", (), "oops"),
        ("b,se\n1,2\n", ("--se", "b"), "given twice"),
        ("b,se\n1,2\n", ("--truth", "nan"), "finite"),
        ("b,se\n1,2\n", ("--truth", "0,5"), "decimal point"),
        ("b,se,v\n1,2,\n1,2,3\n", ("--truth", "v"), "no true value"),
        ("b,se\n1,2\n", ("--lower", "b"), "both"),
        ("b,se\n1,2\n", ("--reference", "x"), "needs --by"),
        ("m,b,se\nx,1,2\n", ("--by", "m", "--reference", "X"), "Did you mean 'x'"),
        ("m,b,se\nx,1,2\nx,1,2\ny,1,2\n", ("--by", "m", "--reference", "x"), "Give --replication"),
        ("r,b,se\n1,1,2\n1,1,2\n", ("--replication", "r"), "comes twice"),
    ],
)
def test_bad_input_exits_with_its_cause(text, arguments, message):
    outcome = summarize(text, *arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.filterwarnings("ignore::ietdmfc.DataWarning")
@pytest.mark.parametrize(
    ("reference", "order"),
    [(None, ["size", "method"]), ("b", ["size", "method"]), ("10", ["method", "size"])],
)
def test_estimates_side_by_side_equal_the_same_one_below_the_other(reference, order):
    rng = np.random.default_rng(0)
    side = pd.DataFrame(rng.uniform(0.5, 1.5, (12, 4)), columns=["a", "b", "se_a", "se_b"])
    side = side.assign(size=np.repeat([10, 20], 6))
    side.loc[3, "a"] = np.nan
    below = pd.concat(
        pd.DataFrame(
            {"size": side["size"], "method": name, "e": side[name], "se": side[f"se_{name}"], "v": truth}
        )
        for name, truth in (("a", 1.0), ("b", 0.9))
    )
    found = mf.summarize(side, truth=[1, 0.9], estimate="a,b", se="se_a,se_b", by="size", reference=reference)
    expected = mf.summarize(below, truth="v", estimate="e", se="se", by=order, reference=reference)
    by_label = [{one["group"]: one for one in summary.to_dict()["groups"]} for summary in (found, expected)]
    assert by_label[0] == by_label[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--truth 0 --estimate a,b --se s", "--se names 1"),
        ("--truth 0,5 --estimate a,b --se s,u", "0.0,5.0"),
        ("--truth 0.0,1,2 --estimate a,b --se s,u", "one for each --estimate"),
        ("--truth 0 --estimate a,b --se s,u", "line 3, column 'u'"),
    ],
)
def test_several_estimates_must_match_their_companions(options, message):
    outcome = invoke("summarize", "-", *options.split(), stdin=b"a,b,s,u\n1,2,1,1\n1,2,1,-1\n")
    assert outcome.code == 2
    assert message in outcome.err
