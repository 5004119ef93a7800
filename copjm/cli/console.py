"""Messages and interruptions, all on standard error."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import typer

from copjm.errors import CopjmError, ResultsError

_SECONDS_TO_STOP = 3.0  # signals that follow the first this closely would only interrupt the saving
_SECONDS_TO_REPEAT = 0.05


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    """Each distinct message once."""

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
    """Python would try it again on the way out, and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """A scheduler's SIGTERM and a closed terminal's SIGHUP stop a run as Ctrl-C does."""
    last: float | None = None
    usual_hook = sys.unraisablehook

    def stop(*_: object) -> None:
        nonlocal last
        if last is None or time.monotonic() - last >= _SECONDS_TO_STOP:
            last = time.monotonic()
            raise KeyboardInterrupt

    def stop_again(dropped: Any) -> None:
        """Python drops an exception that lands in a destructor or in a callback from the compiler."""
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
