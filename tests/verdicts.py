"""A study's ranked verdicts, as plain data."""


def ranked(study):
    """Subject → its verdicts, both in the order of the ranking."""
    rows = study.tables["ranking"].frame
    return {subject: list(own.verdict) for subject, own in rows.groupby(rows.columns[1], sort=False)}


def row_of(study, subject):
    """The best row of ``subject`` in the ranking."""
    rows = study.tables["ranking"].frame
    return rows[rows.iloc[:, 1] == subject].iloc[0]
