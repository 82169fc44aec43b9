"""Progress of long work on standard error: a bar in a terminal, and an occasional line anywhere else."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

# Seconds before the first line, and between later ones. Work that is soon over prints none.
FIRST_LINE, BETWEEN_LINES = 5.0, 30.0


def duration(seconds: float) -> str:
    """``seconds`` in words, no more precisely than a forecast deserves."""
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    if seconds < 90 * 60:
        return f"{round(seconds / 60)} minutes"
    return f"{round(seconds / 3600)} hours" if seconds < 48 * 3600 else f"{round(seconds / 86400):,} days"


class _Counter:
    """How much is done, and when."""

    def __init__(self, done: int) -> None:
        self.done, self.began = done, time.monotonic()
        self._before = done
        self._first = self._latest = (self.began, done)

    def add(self, count: int) -> None:
        self._latest = (time.monotonic(), self.done + count)
        if self.done == self._before:
            self._first = self._latest
        self.done += count

    def seconds_until(self, total: int) -> float | None:
        """The first step pays for imports and compilation, so the pace is taken from the later ones."""
        (start, first), (end, latest) = self._first, self._latest
        return (total - latest) * (end - start) / (latest - first) if latest > first else None


@contextmanager
def reporting(
    what: str,
    total: int,
    *,
    done: int = 0,
    shown: bool = True,
    seconds_left: Callable[[], float | None] | None = None,
) -> Iterator[Callable[[int], None]]:
    """Report on work of ``total`` steps, and say early how long it will take.

    Parameters
    ----------
    what : str
        The steps, in the plural: ``"replications"``.
    done : int
        How many an earlier run did.
    shown : bool
        Whether to print anything.
    seconds_left : function, optional
        A forecast, or None while there is none. By default all steps are taken to cost the same.

    Yields
    ------
    function
        Call it with the number of steps that have just been done.
    """
    if not shown or sys.stderr is None:
        yield lambda _: None
        return
    counter, over = _Counter(done), threading.Event()
    forecast = seconds_left or (lambda: counter.seconds_until(total))
    if done:
        _say(f"Resuming after {done:,} of {total:,} {what}.")
    with ExitStack() as stack:
        redraw = _bar(stack, what, total, done)

        def advance(count: int) -> None:
            counter.add(count)
            if redraw:
                redraw(counter.done, forecast())

        def watch() -> None:
            """A thread of its own keeps talking while one step takes long."""
            said, foretold = counter.began, False
            while not over.wait(BETWEEN_LINES / 60):
                now, left = time.monotonic(), forecast()
                first_forecast = left is not None and not foretold and now - counter.began >= FIRST_LINE
                if first_forecast or (not redraw and now - said >= BETWEEN_LINES):
                    ahead = "" if left is None else f" About {duration(left)} to go."
                    _say(f"{counter.done:,} of {total:,} {what} done.{ahead}")
                    said, foretold = now, left is not None

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield advance
        finally:
            over.set()
            watcher.join()
    if not redraw:
        _say(f"{counter.done:,} of {total:,} {what} done.")


def _say(line: str) -> None:
    # Work must not be lost because nobody is listening any more.
    with suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)


def _bar(stack: ExitStack, what: str, total: int, done: int) -> Callable[[int, float | None], None] | None:
    """Start a bar that ends with ``stack``, and return what redraws it; or None where none can be drawn."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    # A notebook's output area understands a terminal's bar, which needs no widgets.
    notebook = Console().is_jupyter
    console = Console(stderr=True, force_jupyter=False, force_terminal=notebook or None)
    if not console.is_terminal or console.is_dumb_terminal:
        return None
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), "{task.fields[left]}")
    bar = stack.enter_context(Progress(*columns, console=console, redirect_stdout=False))
    task = bar.add_task(what.capitalize(), total=total, completed=done, left="")

    def redraw(count: int, seconds: float | None) -> None:
        left = "" if seconds is None or count >= total else f"about {duration(seconds)} to go"
        bar.update(task, completed=count, left=left)

    return redraw
