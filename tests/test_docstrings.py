"""Everything public is documented, and the examples in the docstrings print what they show."""

import doctest
import inspect
import json
import re
from pathlib import Path

import pytest

import ietdmfc as mf

RECORD = json.loads((Path(__file__).parent / "public" / "surface.json").read_text(encoding="utf-8"))


def find(name):
    owner, _, member = name.partition(".")
    return getattr(getattr(mf, owner), member, None) if member else getattr(mf, owner)


PUBLIC = {name: find(name) for name in RECORD if not name.startswith("ietdmfc ")}
ROUTINES = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing) or inspect.ismethod(thing)]
CONSTRUCTORS = [
    name
    for name, thing in PUBLIC.items()
    if isinstance(thing, type) and not issubclass(thing, Exception) and RECORD[name]
]
# An inherited method is run once.
EXAMPLES = {
    inspect.getdoc(PUBLIC[name]): name for name in PUBLIC if ">>>" in (inspect.getdoc(PUBLIC[name]) or "")
}


def section(name, title):
    """The text under a heading of a NumPy docstring."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", inspect.getdoc(PUBLIC[name]), re.M | re.S)
    return found[1] if found else ""


@pytest.mark.parametrize("name", ROUTINES + CONSTRUCTORS)
def test_every_argument_and_result_is_described(name):
    signature = inspect.signature(PUBLIC[name])
    heads = [line.partition(":")[0] for line in re.findall(r"^\S.*", section(name, "Parameters"), re.M)]
    assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", " ".join(heads)))
    if name in ROUTINES and signature.return_annotation not in (None, "None"):
        assert section(name, "Returns")


@pytest.mark.parametrize("name", [name for name in ROUTINES + CONSTRUCTORS if "." not in name])
def test_functions_and_main_classes_have_examples(name):
    assert ">>>" in section(name, "Examples")


@pytest.mark.parametrize("name", ROUTINES + CONSTRUCTORS)
def test_signatures_show_the_names_of_their_types(name):
    assert not re.search(r"_Supports|_NestedSequence|numpy\.dtype\[", str(inspect.signature(PUBLIC[name])))


@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_examples_print_what_they_show(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, {}, EXAMPLES[text], None, 0)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
