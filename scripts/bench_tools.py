"""How the benchmarks measure a task, and print a table."""

import time
import tracemalloc
from collections.abc import Callable, Sequence

import numpy as np
from tabulate import tabulate


def peak_bytes(task: Callable[[], object]) -> int:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def timed(task: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        task()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def in_turns(*tasks: Callable[[], object]) -> list[float]:
    """The first one's ms, and the others' ratios to it. Taking turns keeps the machine's drift out of the ratios."""
    seconds = np.array([[timed(task, 1) for task in tasks] for _ in range(9)])
    return [1000 * np.median(seconds[:, 0]), *np.median(seconds[:, 1:] / seconds[:, :1], axis=0)]


def show(title: str, headers: list[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n{title}\n\n{tabulate(rows, headers, 'github', floatfmt='.2f', intfmt=',')}", flush=True)
