"""From verdicts to a ranked table and its sentence."""

import numpy as np
import pandas as pd

from ietdmfc.studies.framework.ranking import MIXED, Question, joined, rank

QUESTION = Question(
    "subject", "It", {"better": "gains with", "same": "ties with", "worse": "loses with"}, "same", "", ""
)


def answer(question=QUESTION, **subjects):
    rows = [
        {"subject": subject, "verdict": verdict, "case": f"case {k}", "loss": loss, "value": loss}
        for subject, cases in subjects.items()
        for k, (verdict, loss) in enumerate(cases)
    ]
    return rank(question, pd.DataFrame(rows))


def test_each_verdict_of_a_subject_is_shown_by_its_clearest_case():
    found = answer(
        mixed=[("better", 0.9), ("better", 0.7), ("same", 1.0), ("worse", 1.2), ("worse", 1.1)],
        good=[("better", 0.5)],
    )
    assert found.table.frame.drop(columns="case").to_numpy().tolist() == [
        [1, "good", "better", 1, 1, 0.5],
        [2, "mixed", "better", 2, 5, 0.7],
        [3, "mixed", "worse", 2, 5, 1.2],
    ]
    assert found.sentence == (
        "It gains with good (in all cases) and mixed (in 2 of 5 cases); "
        "and loses with mixed (in 2 of 5 cases)."
    )


def test_a_subject_that_loses_somewhere_is_not_ranked_by_its_gains():
    answers = {"better": "gains with", "same": "ties with", MIXED: "varies with", "worse": "loses with"}
    found = answer(
        QUESTION._replace(answers=answers),
        a=[("better", 0.1), ("same", 1.0), ("worse", 2.0)],
        b=[("same", 1.0)],
    )
    assert found.table.frame.drop(columns="case").to_numpy().tolist() == [
        [1, "b", "same", 1, 1, 1.0],
        [2, "a", MIXED, 2, 3, 2.0],
    ]


def test_subjects_that_no_test_tells_apart_share_a_rank():
    found = answer(a=[("same", 1.01)], b=[("same", 0.99)], c=[("worse", 2.0)], d=[("untested", np.nan)])
    assert found.table.frame["rank"].tolist() == [1, 1, 3, 4]
    assert found.sentence == "It ties with b and a; loses with c; and is untested for d."


def test_cases_can_be_named_and_untested_ones_are_not_counted():
    cases = [("better", 0.5), ("same", 1.0), ("untested", np.nan)]
    assert answer(a=cases).table.frame.out_of.tolist() == [2]
    assert answer(QUESTION._replace(names_cases=True), a=cases).sentence == "It gains with a (for case 0)."


def test_a_long_list_ends_with_a_count():
    assert joined("abcde", most=3) == "a, b and 3 more"
