"""From a study's verdicts to its finding: a small ranked table, and one sentence that reads it out.

A study judges each of its *subjects*, such as estimators, in many *cases*, such as parameters and grids. The
table has a row for each subject and verdict, with the case that shows the verdict most clearly.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.studies.framework.multiplicity import UNTESTED

#: The verdict of a subject that gains in some cases and loses in others.
MIXED = "mixed"


class Question(NamedTuple):
    """What a study asks, and the words for each answer.

    Attributes
    ----------
    subjects : str
        The name of their column, such as ``"estimator"``.
    opening : str
        The start of the sentence, such as ``"The error"``.
    answers : mapping
        From the best verdict to the worst, the words between the opening and the subjects. A verdict with no
        words stays out of the sentence. If `MIXED` is among them, no subject has more than one row.
    neutral : str or None
        The verdict where a test shows nothing. A subject gets a row for it only if it has no other.
    title : str
    note : str
        What the table's figures are.
    names_cases : bool
        Whether the sentence names the cases of a verdict that does not hold in all. Otherwise it counts them.
    """

    subjects: str
    opening: str
    answers: Mapping[str, str]
    neutral: str | None
    title: str
    note: str
    names_cases: bool = False


class Ranking(NamedTuple):
    """The table of verdicts, and its sentence."""

    table: Table
    sentence: str


def rank(question: Question, cases: pd.DataFrame) -> Ranking:
    """Answer ``question`` from a row for each subject and case.

    ``cases`` has the columns ``subject``, ``verdict``, ``case`` and ``loss``, by which lower is better. Its
    other columns, such as a measure and its Monte Carlo standard error, go into the table.
    """
    answers = {**question.answers, UNTESTED: "is untested for"}
    subjects = cases.groupby("subject", sort=False)
    frame = pd.DataFrame([row for _, own in subjects for row in _rows(question, own)])
    frame["standing"] = frame.verdict.map(list(answers).index)
    frame = frame.sort_values(["standing", "loss"], kind="stable", ignore_index=True)
    # Subjects that no test could tell apart share a rank.
    tied = frame.verdict.isin([question.neutral, UNTESTED]) & frame.standing.duplicated()
    frame["rank"] = pd.Series(frame.index + 1).mask(tied).ffill().astype(int)

    measures = [name for name in cases if name not in ("subject", "verdict", "case", "loss")]
    columns, note = ["rank", "subject", "verdict", *measures], question.note
    if (cases.case != "").any():
        columns = [*columns[:3], "cases", "out_of", *measures, "case"]
        note += " A row counts the cases with its verdict, and has the figures of the most extreme."
    table = Table(frame[columns].rename(columns={"subject": question.subjects}), question.title, (note,))

    clauses = [
        f"{answers[verdict]} {_mentions(question, own)}"
        for verdict, own in frame.groupby("verdict", sort=False)
        if answers[verdict]
    ]
    if len(clauses) > 1:
        clauses[-1] = f"and {clauses[-1]}"
    return Ranking(table, f"{question.opening} {'; '.join(clauses) or 'is given for nothing else'}.")


def _rows(question: Question, cases: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The rows of the one subject of ``cases``."""
    order = list(question.answers)
    gains = order[: order.index(question.neutral)] if question.neutral else []
    tested = cases[cases.verdict != UNTESTED]
    telling = tested[tested.verdict != question.neutral]
    if MIXED in order and telling.verdict.nunique() > 1:
        telling = telling.assign(verdict=MIXED)
    shown = next(part for part in (telling, tested, cases) if len(part))
    total = len(tested) or len(cases)
    for verdict, found in shown.groupby("verdict", sort=False):
        row = found.sort_values("loss", ascending=verdict in gains, kind="stable").iloc[0].to_dict()
        if verdict == "reference":
            row["case"] = ""
        if len(found) == total or verdict == MIXED:
            extent = ""
        elif question.names_cases:
            extent = f"for {joined(found.case, most=4)}"
        else:
            extent = f"in {len(found)} of {total} cases"
        yield row | {"cases": len(found), "out_of": total, "extent": extent}


def _mentions(question: Question, rows: pd.DataFrame) -> str:
    """The subjects of one verdict, each with the cases in which it holds, unless it holds in all for all."""
    if not rows.extent.any():
        return joined(rows.subject, most=6)
    everywhere = "for all" if question.names_cases else "in all cases"
    return joined((f"{row.subject} ({row.extent or everywhere})" for row in rows.itertuples()), most=6)


def case_names(rows: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """A name for each of ``rows``, from the first of ``keys`` and those of the rest that tell rows apart."""
    telling = [keys[0], *(key for key in keys[1:] if rows[key].nunique() > 1)]
    return [", ".join(map(str, values)) for values in rows[telling].itertuples(index=False)]


def disagreement(theory: Iterable[Any]) -> str:
    """A condition of the finding, if any of the verdicts in ``theory`` says that the simulation differs."""
    verdicts = [verdict for verdict in theory if verdict != UNTESTED]
    differing = sum(verdict != "agrees" for verdict in verdicts)
    if not differing:
        return ""
    return f"Simulation and exact theory DISAGREE in {differing} of {len(verdicts)} cases."


def joined(names: Iterable[object], most: int | None = None) -> str:
    """``a, b and c``, each once. A list longer than ``most`` ends with the number that it leaves out."""
    words = list(dict.fromkeys(map(str, names)))
    if most is not None and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
