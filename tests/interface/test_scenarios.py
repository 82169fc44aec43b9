import re

import pytest
from command import invoke
from hypothesis import given, settings
from hypothesis import strategies as st

from ietdmfc.base.exceptions import IetdmfcError, InputError, RiccatiEscapeError
from ietdmfc.readers.scenario_files import load_scenario
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.scenario import example

PAPER, OU = example_text("paper"), example_text("ou")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("scenarios") / "s.toml"


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_every_way_of_saving_gives_one_scenario(path, encoding, ending):
    path.write_bytes(
        ("```toml\n# Température\n" + OU.replace("K = 2", "K\xa0= 2") + "```")
        .replace("\n", ending)
        .encode(encoding)
    )
    assert load_scenario(path).to_dict() == example("ou").to_dict()


REFUSALS = [
    ("Gamma = 1", "Gama = 1", r"\[game\]: unknown key 'Gama' \(= 1\). Did you mean 'Gamma'\?"),
    ("\nR = 1", "\nr = 1", "unknown key 'r'.*Did you mean 'R'"),
    ("[schedule]", "[shedule]", "unknown table 'shedule'. Did you mean 'schedule'"),
    ("[schedule]", "", r"\[population\]: unknown key 'step'.*belongs under \[schedule\]"),
    ("[game]", "", r"unknown key 'T'.*belongs under \[game\]"),
    ("\nR = 1", "", r"\[game\]: the key 'R' is missing"),
    ("\nR = 1", "\nR = -1", r"\[game\]: R must be positive definite.*-1"),
    ("\nR = 1", "\nR = 0", "R must be positive definite"),
    ("A = 1", "A = [[1, 2, 3], [4, 5, 6]]", r"A must be a matrix of shape \(2, 2\).*\(2, 3\)"),
    ("A = 1", "A = [[1, 2], [3]]", "A must hold real numbers, in rows of equal length"),
    ("A = 1", "A = [[[1]]]", "nested too deeply"),
    ("A = 1", 'A = "1,5"', "A = '1,5'.*Decimals take a point"),
    ("A = 1", "A = true", "A = True.*not a number"),
    ("A = 1", "A = inf", "A = inf.*finite"),
    ("A = 1", "A = 1" + "0" * 400, "finite"),
    ("A = 1", "A = 1,5", "line 12: 'A = 1,5'.*decimal point"),
    ("A = 1", "A = .5", "line 12.*0.5"),
    ("A = 1", "A = [1 0; 0 1]", "line 12.*commas"),
    ("A = 1", "A = 1/3", "arithmetic"),
    ("A = 1", "A = -rate", "each expression in quotation marks"),
    ("A = 1", "A = [[-k, 1], [0, 0]]", "each expression in quotation marks"),
    ("step = 0.02", "step = 0.02\nhold = True", "true or false in small letters"),
    ("A = 1\nB = 0.5", "A = [[0, 1], [0, 0]]\nB = [[0, 1]]", "B must have a row for each of the 2 state"),
    ("A = 1", "A = −1", "minus sign"),
    ("A = 1", "A = 1\nA = 2", "line 13.*once"),
    ("T = 2", "T = 0", "T must be one number above zero"),
    ("agents = 100", "agents = 2.5", "agents = 2.5.*whole number"),
    ("agents = 100", "agents = 1e12", "above the limit"),
    ("error_cov = 2.0", "error_cov = -2.0", r"\[population\]: error_cov.*semidefinite"),
    (
        "error_mean = 10.0",
        "error_mean = [1, 2]",
        r"\[population\]: error_mean must be one number or a list of 1",
    ),
    ("[0.1, 1.0]", "[0.11, 1.0]", r"\[schedule\]: modify_at holds 0.11.*0.1 and 0.12"),
    ("step = 0.02", "step = 1e-12", "above the limit"),
    ('"box"', '"bocks"', "kind = 'bocks'.*box"),
    ('"box"', "box", "quotation marks"),
    ('"box"', "“box”", "straight quotation marks"),
    ('kind = "box"', "", "'kind' is missing"),
    ("lower = -50", "radius = 1", 'radius.*kind = "ball"'),
    ("lower = -50", "lower = 60", r"\[error_set\]"),
    ("lower = -50", "lower = [1, 2, 3]", r"\[error_set\]"),
    ("format = 1", "format = 2\nnovelty = 1", "format = 2 is newer.*Upgrade"),
    ("format = 1", 'format = "1"', "Write format = 1"),
    ("format = 1", "", "'format' is missing"),
    ("format = 1", "format = 1\n[sde]\nA = 1\nK = 1\nD = 1", r"both \[game\] and \[sde\]"),
    (PAPER, "format = 1", "neither"),
    (PAPER, "", "empty"),
    (PAPER, "agent,t,x\n1,0,0\n", "line 1.*looks like data.*ietdmfc init"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSALS, ids=[case[1][:24] for case in REFUSALS])
def test_refusals_give_file_key_value_and_remedy(path, old, new, message):
    assert old in PAPER
    path.write_text(PAPER.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=rf"s\.toml.*{message}") as refusal:
        load_scenario(path)
    outcome = invoke("simulate", path)
    assert (outcome.code, outcome.out, outcome.err) == (2, "", f"Error: {refusal.value}\n")


def test_an_escape_keeps_its_type_and_its_time(path):
    path.write_text("format = 1\n[game]\nA = 0\nB = 1\nR = 1\nD = 1\nQ = 1\nGamma = 2\nT = 2\n")
    with pytest.raises(RiccatiEscapeError, match=r"s\.toml") as refusal:
        load_scenario(path)
    assert refusal.value.time == pytest.approx(2 - 3.14159265 / 2, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_rounding_is_accepted(path):
    path.write_text(
        "format = 1\n[game]\nA = 0\nB = 1\nR = 1\nD = 1\nT = 1\n"
        "Q = [[1, 0.333333333334], [0.333333333334, 0.111111111111]]\n"
        f"[schedule]\nstep = 0.1\nmodify_at = [{0.1 + 0.2}]\n[population]\nagents = 1e3\n"
    )
    scenario = load_scenario(path)
    assert (scenario.schedule.indices(1).tolist(), scenario.population.agents) == ([3], 1000)


LEAVES = st.sampled_from(
    [
        "0",
        "1",
        "-1",
        "0.5",
        "3",
        "1e-300",
        "1e300",
        "nan",
        "true",
        '"box"',
        '""',
        "1979-05-27",
        "{}",
        "{a = 1}",
    ]
)
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3).map(lambda v: f"[{', '.join(v)}]"))


@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IetdmfcWarning")
@settings(max_examples=200)
@given(text=st.sampled_from([OU, PAPER]), value=VALUES, data=st.data())
def test_any_value_gives_a_scenario_or_a_refusal_that_names_the_file(path, text, value, data):
    key = data.draw(st.sampled_from(re.findall(r"^(\w+) =", text, re.MULTILINE)))
    path.write_text(re.sub(rf"^{key} =.*", f"{key} = {value}", text, flags=re.MULTILINE))
    try:
        result = load_scenario(path).to_dict()
    except IetdmfcError as error:
        result = str(error)
    assert "s.toml" in result if isinstance(result, str) else "nan" not in str(result)


@settings(max_examples=150)
@given(position=st.integers(OU.index("format"), len(OU)), cut=st.integers(0, 6), insert=st.binary(max_size=3))
def test_a_damaged_file_gives_a_scenario_or_a_refusal(path, position, cut, insert):
    path.write_bytes(OU[:position].encode() + insert + OU[position + cut :].encode())
    outcome = invoke("simulate", path)
    assert outcome.out.startswith("agent,t,x\n") if outcome.code == 0 else "s.toml" in outcome.err
    assert outcome.code in (0, 2)
