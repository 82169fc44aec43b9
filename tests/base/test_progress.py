"""Lines of progress where no bar can be drawn, and the forecasts in them."""

import queue

import pytest

from ietdmfc.base.output import progress
from ietdmfc.diagnostics.parallel.pace import Pace, expecting


@pytest.fixture
def lines(monkeypatch):
    said = queue.Queue()
    monkeypatch.setattr(progress, "_say", said.put)
    monkeypatch.setattr(progress, "FIRST_LINE", 0.0)
    monkeypatch.setattr(progress, "BETWEEN_LINES", 0.06)
    return said


def test_a_pipe_gets_lines_even_while_one_step_takes_long(lines):
    with progress.reporting("paths", 2000, seconds_left=lambda: 290.0):
        assert [lines.get(timeout=60) for _ in range(2)] == [
            "0 of 2,000 paths done. About 5 minutes to go."
        ] * 2


def test_short_work_prints_one_line_and_silent_work_none(capsys):
    for shown in (True, False):
        with progress.reporting("paths", 3, shown=shown) as advance:
            advance(3)
    assert capsys.readouterr() == ("", "3 of 3 paths done.\n")


def test_the_first_step_does_not_set_the_pace(monkeypatch):
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": iter([0, 50, 52]).__next__}))
    counter = progress._Counter(0)
    counter.add(1)
    assert counter.seconds_until(10) is None
    counter.add(1)
    assert counter.seconds_until(10) == 16


def test_a_forecast_prices_each_condition_and_the_runs_that_follow():
    with expecting(400):
        pace = Pace({"cheap": 100, "dear": 100, "untimed": 100}, total=300, workers=2, sampled=["dear"])
    pace.record("cheap", 10, 60.0, typical=False)
    pace.record("cheap", 10, 1.0, typical=True)
    assert pace.seconds_left() is None
    pace.record("dear", 10, 20.0, typical=True)
    assert pace.seconds_left() == pytest.approx((80 * 0.1 + 190 * 2 + 100 * 1.05) / 2)
