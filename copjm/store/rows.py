"""How a study's fits and the measures of its predictions are stored."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.estimation.fit import Status
from copjm.parallel import Task, results_of
from copjm.store.chunks import ChunkWriter
from copjm.store.folder import Folder
from copjm.store.reader import ChunkReader
from copjm.store.record import CRITERIA, KNOTS, Record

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
    ]
)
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
    row = {name: record[name] for name in FIT_SCHEMA.names if name in record}
    if "causes" in record and record["status"] == Status.CONVERGED.value:
        causes = [
            own | {name: test["statistic"] for name, test in own["tests"].items()} for own in record["causes"].values()
        ]
        row |= {column: np.array([own.get(name) for own in causes], float) for name, column in BY_CAUSE.items()}
    return row


def stored_fits(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "fits", FIT_SCHEMA)


def fit_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.path / "fits", FIT_SCHEMA, FIT_GROUP)


def stored_metrics(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "predictions", METRICS_SCHEMA)


def metrics_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.path / "predictions", METRICS_SCHEMA, METRICS_GROUP)


def store_rows(
    writer: ChunkWriter,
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
    return pc.equal(rows["status"], Status.CONVERGED.value).to_numpy(zero_copy_only=False)
