"""Times `status` and `summarize --no-figures` on synthetic folders of a million fits.

A few real fits of each candidate are repeated with noise, and written as the shards of a job array would write them.
The folders take about 1 GB each in the temporary directory, one at a time.

    python scripts/bench_store.py [--fits N] [--shards N] [--layout grid|large]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa

GRID = Path(__file__).parents[1] / "configs" / "full-grid.yaml"
LAYOUTS = {
    "grid": {},  # the paper's 36 cells
    "large": {"scenarios": ["visits21"], "cases": ["case2"], "copulas": ["gaussian", "t4"]},
}
CANDIDATES_A_CELL = 3
REAL_FITS = 2
MOST_SECONDS, MOST_MEGABYTES = 60, 2000


def build(path: Path, layout: str, fits: int, shards: int) -> None:
    import numpy as np

    from copjm.config.loading import parse_config
    from copjm.parallel import Workers
    from copjm.store.folder import Folder
    from copjm.store.rows import fit_writer, stored_fits
    from copjm.study import running
    from copjm.study.design.grid import Scope, Shard, Study

    def study_with(replicates: int) -> Study:
        return Study(parse_config({"extends": str(GRID), "simulation": LAYOUTS[layout] | {"replicates": replicates}}))

    few, real = study_with(REAL_FITS), Folder(path.with_name("real"))
    running.fit(few.config, real, Scope(), Workers())
    reader = stored_fits(real)
    data_sets = {group: reader.read(group) for group in reader.groups}

    study, folder = study_with(-(-fits // (len(few.keys) * CANDIDATES_A_CELL))), Folder(path)
    folder.admit(study.config)
    rng = np.random.default_rng(1)
    for number in range(1, shards + 1):
        with fit_writer(folder) as writer:
            for cell, replicates in Scope(shard=Shard(number, shards)).work(study):
                for group in ((*cell.key, model.name) for model in cell.models if len(replicates)):
                    writer.add_table(group, imitation(data_sets[group], replicates, rng))


def imitation(matrices: "pa.Table", replicates: "np.ndarray", rng: "np.random.Generator") -> "pa.Table":
    """The noise keeps the files from compressing better than real ones."""
    import numpy as np
    import pyarrow as pa

    def noisy(values: pa.Array) -> pa.Array:
        factors = 1 + 0.05 * rng.standard_normal(len(values))
        return pa.array(values.to_numpy(zero_copy_only=False) * factors, from_pandas=True).cast(values.type, safe=False)

    rows = matrices.take(rng.integers(len(matrices), size=len(replicates)))
    columns = {name: rows[name].combine_chunks() for name in rows.column_names}
    columns["replicate"] = pa.array(replicates.astype(np.int32))
    for name in ("loglik", "aic", "bic", "lr", "wald", "score"):
        columns[name] = noisy(columns[name])
    for name in ("estimate", "se", "r", "r_se"):
        lists = columns[name]
        columns[name] = pa.ListArray.from_arrays(lists.offsets, noisy(lists.values), mask=lists.is_null())
    return pa.table(columns)


def measure(*arguments: str) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU, and peak megabytes."""
    started = time.monotonic()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen([sys.executable, "-m", "copjm", *arguments], stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            sys.exit(output.read().decode()[-2000:])
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", type=int, default=1_000_000)
    parser.add_argument("--shards", type=int, default=100)
    parser.add_argument("--layout", choices=LAYOUTS, action="append")
    options, missed = parser.parse_args(), False
    for layout in options.layout or LAYOUTS:
        with tempfile.TemporaryDirectory() as temporary:
            path = Path(temporary, "results")
            # In a process of its own, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1, get_context("spawn")) as builder:
                builder.submit(build, path, layout, options.fits, options.shards).result()
            sizes = [file.stat().st_size for file in path.glob("fits/*.parquet")]
            print(f"{layout}: {options.fits:,} fits in {len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB")
            for command in (["status"], ["summarize", "--no-figures", "--require-complete"]):
                seconds, cpu, megabytes = measure(*command, str(path))
                over = seconds > MOST_SECONDS or megabytes > MOST_MEGABYTES
                verdict = f"  over {MOST_SECONDS} s or {MOST_MEGABYTES} MB" * over
                print(f"  {command[0]:<10}{seconds:6.1f} s{cpu:7.1f} s of CPU{megabytes:6.0f} MB{verdict}", flush=True)
                missed |= over
            print(f"  tables/ takes {sum(file.stat().st_size for file in path.glob('tables/*')) / 1e6:.0f} MB")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
