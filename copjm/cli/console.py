"""What a command prints: its table on standard output, and messages, errors and progress on standard error."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any

import typer

from copjm.errors import CopjmError, ResultsError

if TYPE_CHECKING:
    import pandas as pd

_SECONDS_TO_STOP = 3.0  # signals that follow the first this closely would only interrupt the saving
_SECONDS_TO_REPEAT = 0.05
_SECONDS_BETWEEN_LINES = 30.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_frame(frame: "pd.DataFrame", table_format: str) -> None:
    from copjm.report.formats.printing import printed_frame

    print(printed_frame(frame, table_format), end="", flush=True)


class _Messages(logging.Handler):
    """Prints each distinct message of the log once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(f"Warning: {message}" if record.levelno >= logging.WARNING else message)


def reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command its messages, and turns what can go wrong into one sentence and an exit status."""

    @wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        logger, handler = logging.getLogger("copjm"), _Messages()
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with _stopping_on_signals():
                command(*arguments, **options)
                sys.stdout.flush()
            return
        except CopjmError as error:
            message, status = f"Error: {error}", error.exit_status
        except KeyboardInterrupt:
            message, status = "Stopped. Finished work is kept: run the same command again to carry on.", 1
        except MemoryError:
            message, status = "Error: There is not enough memory. Use fewer --jobs, subjects or nodes.", 1
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            _drop_unwritten_output()
            raise typer.Exit(1) from None
        except OSError as error:
            message, status = failure_of_output(error), 1
        finally:
            logger.removeHandler(handler)
        say(message)
        raise typer.Exit(status)

    return guarded


def failure_of_output(error: OSError) -> str:
    _drop_unwritten_output()
    return f"Error: {error.filename or 'output'}: {error.strerror or error}."


def _drop_unwritten_output() -> None:
    """Drops what could not be written, or Python would try again on the way out and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Lets a scheduler's SIGTERM and a closed terminal's SIGHUP stop a run as Ctrl-C does."""
    last: float | None = None
    usual_hook = sys.unraisablehook

    def stop(*_: object) -> None:
        nonlocal last
        if last is None or time.monotonic() - last >= _SECONDS_TO_STOP:
            last = time.monotonic()
            raise KeyboardInterrupt

    def stop_again(dropped: Any) -> None:
        """Repeats an interruption that Python dropped, as it does in a destructor or a callback of the compiler."""
        nonlocal last
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            return usual_hook(dropped)
        last = time.monotonic() - _SECONDS_TO_STOP
        timer = threading.Timer(_SECONDS_TO_REPEAT, signal.raise_signal, [next(iter(previous))])
        timer.daemon = True
        timer.start()

    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}  # as nohup sets it
    sys.unraisablehook = stop_again if previous else usual_hook
    try:
        yield
    except Exception as error:
        if last is None or isinstance(error, ResultsError):
            raise
        raise KeyboardInterrupt from None  # an import or a library that was interrupted fails in its own way
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in previous.items():
            signal.signal(number, handler)


class Pace:
    """Estimates the time left from the pace since the first result, as the start of the workers does not recur."""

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
    """Shows progress as a bar on a terminal, and as an occasional line in a log."""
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
