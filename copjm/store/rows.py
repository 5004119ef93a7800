"""How a study's fits and the measures of its predictions are stored.

The fits of a user's method, and imported ones, have files of their own: `<candidate>.<code>.<any>.parquet`. So the
names tell which code made them, and they can be replaced without touching the others.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa

from copjm.estimation.fit import MethodResult, Status
from copjm.parallel import Task, results_of
from copjm.store.chunks import ChunkWriter, by_group, new_chunk, write_chunk
from copjm.store.files import listed, slug
from copjm.store.folder import Folder
from copjm.store.reader import ChunkReader, Group
from copjm.store.record import CRITERIA, KNOTS, Record, outcome_of

TESTS = ("lr", "wald", "score")
FIT_GROUP = ("scenario", "case", "copula", "candidate")
# Where a fit has several causes, the list `cause_lr` has each one's `lr`, and so on, or NaN for a cause that has none.
BY_CAUSE = {name: f"cause_{name}" for name in (*TESTS, "tau_df", "penalty", "baseline_df")}
METRICS_GROUP = ("settings", *FIT_GROUP)

_NUMBERS, _CURVE = pa.list_(pa.float64()), pa.list_(pa.float32())
_COUNTERS = [("replicate", pa.int32()), ("attempt", pa.int32())]
FIT_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in FIT_GROUP),
        *_COUNTERS,
        ("status", pa.string()),
        ("cause", pa.string()),
        ("reason", pa.string()),
        ("passes", pa.int32()),
        *((name, pa.float64()) for name in (*CRITERIA, *TESTS)),
        *((name, _NUMBERS) for name in ("estimate", "se", *KNOTS)),
        ("r", _CURVE),
        ("r_se", _CURVE),
        *((name, _NUMBERS) for name in BY_CAUSE.values()),
        ("names", pa.list_(pa.string())),  # of a method's estimates; a joint model's follow from its config
    ]
)
_FIT_COLUMNS = FIT_SCHEMA.names
METRICS_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in METRICS_GROUP),
        *_COUNTERS,
        ("auc", _NUMBERS),
        ("pe", _NUMBERS),
        ("calibration", _NUMBERS),
    ]
)


def fit_row(record: Record) -> Record:
    """The part of a fit's record that a study keeps."""
    row = {name: record[name] for name in _FIT_COLUMNS if name in record}
    if "causes" in record and record["status"] == Status.CONVERGED.value:
        causes = [
            own | {name: test["statistic"] for name, test in own["tests"].items()} for own in record["causes"].values()
        ]
        row |= {column: np.array([own.get(name) for own in causes], float) for name, column in BY_CAUSE.items()}
    return row


def method_row(result: MethodResult) -> Record:
    numbers = {"names": result.names, "estimate": result.estimates, "se": result.standard_errors}
    return outcome_of(result.failure) | (numbers if result.names else {})


class FitWriter(ExitStack):
    """`codes` has the fingerprint of each candidate's method that is a user's."""

    def __init__(self, folder: Folder, codes: Mapping[str, str]) -> None:
        super().__init__()
        self._writers = {name: self.enter_context(fit_writer(folder, _prefix(name, codes[name]))) for name in codes}
        self._shared = self.enter_context(fit_writer(folder))

    def add(self, rows: Iterable[Record]) -> None:
        for group, table in by_group(rows, FIT_SCHEMA, FIT_GROUP).items():
            self._writers.get(group[-1], self._shared).add_table(group, table)


def fit_writer(folder: Folder, prefix: str = "") -> ChunkWriter:
    return ChunkWriter(folder.path / "fits", FIT_SCHEMA, FIT_GROUP, prefix)


def write_fits(folder: Folder, candidate: str, code: str, rows: Iterable[Record]) -> Path:
    """All of them, or none."""
    path = new_chunk(folder.path / "fits", _prefix(candidate, code))
    write_chunk(path, FIT_SCHEMA, by_group(rows, FIT_SCHEMA, FIT_GROUP))
    return path


def own_files(folder: Folder, candidate: str, but: str | None = None) -> list[Path]:
    """Except those that this code made."""
    return [path for path in listed(folder.path / "fits", f"{slug(candidate)}.*.*.parquet") if _code(path) != but]


def stored_codes(folder: Folder, candidate: str) -> set[str]:
    return set(map(_code, own_files(folder, candidate)))


def _prefix(candidate: str, code: str) -> str:
    return f"{slug(candidate)}.{code}."


def _code(path: Path) -> str:
    return path.name.split(".")[1]


def stored_fits(folder: Folder, only: list[Path] | None = None, order: Sequence[Group] = ()) -> ChunkReader:
    return ChunkReader(folder.path / "fits", FIT_SCHEMA, only, order)


def stored_metrics(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "predictions", METRICS_SCHEMA)


def metrics_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.path / "predictions", METRICS_SCHEMA, METRICS_GROUP)


def store_rows(
    writer: ChunkWriter | FitWriter,
    progress: AbstractContextManager[Callable[[int], None]],
    work: Callable[[Task], list[Record]],
    batches: Iterable[Task],
    processes: int,
) -> None:
    """The writer closes last, so that it saves what is finished however the workers end."""
    with writer, progress as advance, results_of(work, batches, processes) as results:
        for rows in results:
            writer.add(rows)
            advance(len(rows))


def converged(rows: pa.Table) -> np.ndarray:
    import pyarrow.compute as pc  # late: a new study does without it

    return pc.equal(rows["status"], Status.CONVERGED.value).to_numpy(zero_copy_only=False)
