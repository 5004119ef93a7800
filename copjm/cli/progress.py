"""How far a run has come, and the time left, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from copjm.cli.console import say

_SECONDS_BETWEEN_LINES = 30.0


class Pace:
    """Over the whole run, but from its first result: the start of the workers does not recur."""

    def __init__(self, total: int) -> None:
        self.total, self.done = total, 0
        self._first: tuple[float, int] | None = None

    def advance(self, amount: int, now: float) -> float | None:
        """Returns the seconds left, once they can be told."""
        self.done += amount
        since, before = self._first = self._first or (now, self.done)
        return (now - since) * (self.total - self.done) / (self.done - before) if self.done > before else None


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and an occasional line in a log."""
    if not (total and sys.stderr.isatty()):
        yield _Lines(description, total)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = ("{task.description}", bars.BarColumn(), bars.MofNCompleteColumn(), "{task.fields[left]}")
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task, pace = bar.add_task(description, total=total, left=""), Pace(total)
        yield lambda amount: bar.update(task, advance=amount, left=_left(pace.advance(amount, time.monotonic())))


class _Lines:
    def __init__(self, description: str, total: int) -> None:
        self._description, self._pace = description, Pace(total)
        self._started = self._said = time.monotonic()

    def __call__(self, amount: int) -> None:
        pace, now = self._pace, time.monotonic()
        left = _left(pace.advance(amount, now))
        if left and now - self._said > max(_SECONDS_BETWEEN_LINES, (now - self._started) / 10):
            self._said = now
            say(f"{self._description}: {pace.done:,} of {pace.total:,}, {left}.")


def _left(seconds: float | None) -> str:
    return "" if seconds is None else f"about {duration(seconds)} left"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"
