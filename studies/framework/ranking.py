"""From a study's verdicts to its finding: a small ranked table, and one sentence that reads it out.

A study judges each of its *subjects*, such as estimators, in many *cases*, such as parameters and grids. The
table has a row for each subject and verdict, with the case that shows the verdict most clearly.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.studies.framework.multiplicity import UNTESTED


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
        words stays out of the sentence.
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
    order = list(answers)
    rows, mentions = [], []
    for subject, own in cases.groupby("subject", sort=False):
        tested = own[own.verdict != UNTESTED]
        telling = tested[tested.verdict != question.neutral]
        shown = next(part for part in (telling, tested, own) if len(part))
        total = len(tested) or len(own)
        for verdict, found in shown.groupby("verdict", sort=False):
            # The verdict before the neutral one is a gain, which its best case shows. Else the worst does.
            gain = question.neutral is not None and order.index(verdict) < order.index(question.neutral)
            clearest = found.sort_values("loss", ascending=gain, kind="stable").iloc[0]
            rows.append(clearest.to_dict() | {"cases": len(found), "out_of": total})
            mentions.append(_mention(question, str(subject), found, total))

    frame = pd.DataFrame(rows).assign(mention=mentions)
    frame["standing"] = frame.verdict.map(order.index)
    frame = frame.sort_values(["standing", "loss"], kind="stable", ignore_index=True)
    # Subjects that no test could tell apart share a rank.
    tied = frame.verdict.isin([question.neutral, UNTESTED]) & frame.standing.duplicated()
    frame["rank"] = pd.Series(frame.index + 1).mask(tied).ffill().astype(int)

    clauses = [
        f"{answers[verdict]} {joined(own.mention, most=6)}"
        for verdict, own in frame.groupby("verdict", sort=False)
        if answers[verdict]
    ]
    measures = [name for name in cases if name not in ("subject", "verdict", "case", "loss")]
    columns, note = ["rank", "subject", "verdict", *measures], question.note
    if (cases.case != "").any():
        columns = [*columns[:3], "cases", "out_of", *measures, "case"]
        note += " Each row counts the cases with its verdict, and gives the figures of the clearest one."
    table = Table(frame[columns].rename(columns={"subject": question.subjects}), question.title, (note,))
    return Ranking(table, f"{question.opening} {'; '.join(clauses) or 'is given for nothing else'}.")


def _mention(question: Question, subject: str, found: pd.DataFrame, total: int) -> str:
    if len(found) == total:
        return subject
    if question.names_cases:
        return f"{subject} ({joined(found.case, most=4)})"
    return f"{subject} ({len(found)} of {total} cases)"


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
