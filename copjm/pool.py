"""Worker processes that share nothing, so that any of them, or their parent, can be killed at any moment.

The pools of joblib and multiprocessing share one pipe. They wait for ever when a scheduler's SIGTERM ends a worker
halfway through a message, and their workers can outlive a parent that is killed outright.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any

from copjm.errors import CopjmError

_START = "import gc, sys; gc.set_threshold(100_000); sys.path[:] = sys.argv[1:]; from copjm.pool import serve; serve()"
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_RESULTS_AHEAD = 4  # for each worker, while the parent is busy saving
_SECONDS_BETWEEN_LOOKS = 0.1  # a signal that another thread catches does not end a wait
_SECONDS_FOR_A_SIGNAL = 1.0
_LENGTH_BYTES = 8
_RESULT, _ERROR, _DIED, _FINISHED = range(4)


class Pool:
    """Each worker has a pair of pipes, and a thread here that gives it one task at a time."""

    def __init__(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> None:
        self._function, self._tasks, self._taking = function, iter(tasks), threading.Lock()
        self._workers: list[subprocess.Popen[bytes]] = []
        self._news: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._permits: SimpleQueue[bool] = SimpleQueue()

    def start(self, processes: int) -> None:
        for _ in range(processes):
            worker = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
                start_new_session=True,  # the parent alone answers Ctrl-C
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._workers.append(worker)
            threading.Thread(target=self._feed, args=(worker.stdin, worker.stdout), daemon=True).start()
            for _ in range(_RESULTS_AHEAD):
                self._permits.put(True)

    def results(self) -> Iterator[Any]:
        busy = len(self._workers)
        while busy:
            try:
                kind, content = self._news.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except Empty:
                continue
            if kind == _ERROR:
                raise content
            if kind == _DIED:
                time.sleep(_SECONDS_FOR_A_SIGNAL)  # a scheduler signals every process, and this one may be next
                raise CopjmError(
                    "A worker process was killed, perhaps for lack of memory. Finished work is kept. "
                    "Run the same command again, with fewer --jobs if it recurs."
                )
            self._permits.put(True)
            if kind == _FINISHED:
                busy -= 1
            else:
                yield content

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()
            self._permits.put(False)
        for worker in self._workers:
            worker.wait()

    def _feed(self, requests: IO[bytes], answers: IO[bytes]) -> None:
        with suppress(OSError), requests, answers:
            try:
                while self._permits.get():
                    with self._taking:
                        call = next((_packed((self._function, task)) for task in self._tasks), None)
                    if call is None:
                        self._news.put((_FINISHED, None))
                        return
                    with suppress(OSError):  # no answer comes, then
                        _send(requests, call)
                    if (answer := _receive(answers)) is None:
                        self._news.put((_DIED, None))
                        return
                    self._news.put(pickle.loads(answer))
            except Exception as error:
                self._news.put((_ERROR, error))


def serve() -> None:
    """A worker's life. It ends when its input does, which the system sees to however the parent ends."""
    calls: SimpleQueue[bytes] = SimpleQueue()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a task prints must not be taken for an answer
    logging.getLogger("copjm.model.compiled").disabled = True  # the parent has said what is wrong with the cache

    def listen(requests: IO[bytes]) -> None:
        try:
            while (call := _receive(requests)) is not None:
                calls.put(call)
        finally:
            os._exit(0)

    threading.Thread(target=listen, args=(os.fdopen(os.dup(0), "rb"),), daemon=True).start()
    try:
        while True:
            _send(answers, _answer(calls.get()))
    except OSError:
        os._exit(0)


def _answer(call: bytes) -> bytes:
    try:
        function, task = pickle.loads(call)
        return _packed((_RESULT, function(task)))
    except Exception as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        return _packed((_ERROR, error))


def _packed(content: object) -> bytes:
    from joblib import wrap_non_picklable_objects  # tasks may hold closures

    return pickle.dumps(wrap_non_picklable_objects(content, keep_wrapper=False))


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(_LENGTH_BYTES) + message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes | None:
    """None if the other end has gone."""
    header = pipe.read(_LENGTH_BYTES)
    if len(header) < _LENGTH_BYTES:
        return None
    message = pipe.read(length := int.from_bytes(header))
    return message if len(message) == length else None
