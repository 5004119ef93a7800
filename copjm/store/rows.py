"""Stores a study's fits, and the measures of its predictions, as rows.

The fits of a user's method have files of their own: `<candidate>.<code>.<any>.parquet`. So the names tell which code
made them, and they can be replaced without touching the others. An import is one file, so it is whole or absent.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa

from copjm.estimation.fit import MethodResult, Status
from copjm.parallel import Task, results_of
from copjm.store.chunks import ChunkReader, ChunkWriter, Group, by_group, new_chunk, write_chunk
from copjm.store.folder import Folder
from copjm.store.layout import CHUNK, matching, slug
from copjm.store.record import CRITERIA, KNOTS, Record, outcome_of

TESTS = ("lr", "wald", "score")
FIT_GROUP = ("scenario", "case", "copula", "candidate")
# Where a fit has several causes, the list `cause_lr` has each one's `lr`, and so on, or NaN for a cause that has none.
BY_CAUSE = {name: f"cause_{name}" for name in (*TESTS, "tau_df", "penalty", "baseline_df")}
OWN_INFERENCE = {name: f"own_{name}" for name in ("lower", "upper", "p")}  # of a user's method; NaN if it gave none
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
        ("with_prior", pa.int32()),  # 1 where the likelihood had no maximum, and tau took the weak prior
        *((name, pa.float64()) for name in (*CRITERIA, *TESTS)),
        *((name, _NUMBERS) for name in ("estimate", "se", *KNOTS)),
        ("r", _CURVE),
        ("r_se", _CURVE),
        *((name, _NUMBERS) for name in BY_CAUSE.values()),
        ("names", pa.list_(pa.string())),  # of a method's estimates; a joint model's follow from its config
        *((name, _NUMBERS) for name in OWN_INFERENCE.values()),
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
    """Returns the part of a joint model's record that a study keeps."""
    row = {name: record[name] for name in _FIT_COLUMNS if name in record} | {"with_prior": int(record["with_prior"])}
    if "causes" in record and record["status"] == Status.CONVERGED.value:
        causes = [
            own | {name: test["statistic"] for name, test in own["tests"].items()} for own in record["causes"].values()
        ]
        row |= {column: np.array([own.get(name) for own in causes], float) for name, column in BY_CAUSE.items()}
    return row


def method_row(result: MethodResult) -> Record:
    """Returns what a study keeps of the result of a method other than a joint model."""
    numbers = {"names": result.names, "estimate": result.estimates, "se": result.standard_errors}
    numbers |= {OWN_INFERENCE[name]: values for name, values in result.own_inference.items()}
    return outcome_of(result.failure) | (numbers if result.names else {})


class FitWriter(ExitStack):
    """Writes the fits of each user's method to files of their own, which are named after its fingerprint in `codes`."""

    def __init__(self, folder: Folder, codes: Mapping[str, str]) -> None:
        super().__init__()
        self._writers = {name: self.enter_context(fit_writer(folder, _prefix(name, codes[name]))) for name in codes}
        self._shared = self.enter_context(fit_writer(folder))

    def add(self, rows: Sequence[Record]) -> None:
        for group, table in by_group(rows, FIT_SCHEMA, FIT_GROUP).items():
            self._writers.get(group[-1], self._shared).add_table(group, table)


def fit_writer(folder: Folder, prefix: str = "") -> ChunkWriter:
    return ChunkWriter(folder.files, "fits", FIT_SCHEMA, FIT_GROUP, prefix)


def replace_fits(folder: Folder, old: Collection[Path], imported: Mapping[Group, pa.Table] | None = None) -> None:
    """Puts the imported rows, if any, in the place of the old files, in one write.

    The new file names all that were ever replaced here, so neither a kill nor a merge can bring one back.
    """
    fits, names = folder.path / "fits", sorted(stored_fits(folder).replaced | {path.name for path in old})
    path = new_chunk(fits, "imported." if imported else "replaced.")
    write_chunk(folder.files, path, FIT_SCHEMA, dict(imported or {}), names)
    folder.files.delete(*(each for each in matching(fits, CHUNK) if each.name in names))


def pooled_fits(folders: Sequence[Folder]) -> ChunkReader:
    """Returns a reader of the fits that would count if the folders were merged."""
    return stored_fits(folders[0], [path for each in folders for path in matching(each.path / "fits", CHUNK)])


def files_with(fits: ChunkReader, candidate: str) -> list[Path]:
    return [path for path, groups in fits.files.items() if any(group[-1] == candidate for group in groups)]


def _prefix(candidate: str, code: str) -> str:
    return f"{slug(candidate)}.{code}."


def code_of(path: Path) -> str:
    """Returns the fingerprint of the user's method whose fits the file holds."""
    return path.name.split(".")[1]


def stored_fits(folder: Folder, only: list[Path] | None = None, order: Sequence[Group] = ()) -> ChunkReader:
    return ChunkReader(folder.path / "fits", FIT_SCHEMA, only, order)


def stored_metrics(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "predictions", METRICS_SCHEMA)


def metrics_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.files, "predictions", METRICS_SCHEMA, METRICS_GROUP)


def store_rows(
    writer: ChunkWriter | FitWriter,
    progress: AbstractContextManager[Callable[[int], None]],
    work: Callable[[Task], list[Record]],
    batches: Iterable[Task],
    processes: int,
) -> None:
    """Runs the batches and stores their rows. The writer closes last, so it saves them however the workers end."""
    with writer, progress as advance, results_of(work, batches, processes) as results:
        for rows in results:
            writer.add(rows)
            advance(len(rows))


def with_prior(rows: pa.Table) -> np.ndarray:
    """Returns whether each fit had no maximum, and so took the weak prior on tau."""
    return rows["with_prior"].to_numpy() == 1  # null for another method


def converged(rows: pa.Table) -> np.ndarray:
    import pyarrow.compute as pc  # late: a new study does without it

    return pc.equal(rows["status"], Status.CONVERGED.value).to_numpy(zero_copy_only=False)
