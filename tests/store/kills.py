"""Ends a command at its n-th change to the disk. `python -m tests.store.kills N ARGUMENTS` does so with SIGKILL."""

import itertools
import os
import signal
import sys
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock

_CHANGES = ("os.replace", "os.unlink", "os.mkdir", "os.fsync", "os.chmod")


class Killed(BaseException):
    pass


def _raise():
    raise Killed


@contextmanager
def killed_at(step, kill=_raise):
    """Every later change fails too, so the command can tidy nothing up. Yields a list with an item once it is hit."""
    steps, hits = itertools.count(), []

    def guarded(change):
        def call(*arguments, **options):
            if next(steps) >= step:
                hits.append(change)
                kill()
            return change(*arguments, **options)

        return call

    with ExitStack() as stack, suppress(Killed):
        for name in _CHANGES:
            stack.enter_context(mock.patch(name, guarded(getattr(os, name.removeprefix("os.")))))
        yield hits


if __name__ == "__main__":
    from copjm.cli.main import main

    with killed_at(int(sys.argv.pop(1)), lambda: os.kill(os.getpid(), signal.SIGKILL)):
        main()
