"""Times copjm beside its peers, in one run. Close other programs first.

Usage: python scripts/bench.py [fits] [effects] [baselines] [jm] [scaling] [jm_scaling] [causes] [cause_scaling]
                               [cause_predictions] [prediction] [next_visit] [singular] [startup] [study]
                               [comparators] [power]

With no argument it runs them all, in about an hour. R's packages are timed where they are installed.
In `causes`, a peer is stopped after PEER_LIMIT seconds, which the environment can set.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import io
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bench_baseline import fit_baseline
from bench_causes import cause_predictions, cause_scaling, causes
from bench_comparators import comparators, power
from bench_tools import in_turns, peak_bytes, show, timed

import copjm
from copjm.cli.console import Pace
from copjm.config.loading import load_config
from copjm.estimation.fit import Fit
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import CauseRequest, ModelRequest, TauRequest
from copjm.model.copulas import Copula
from copjm.model.matrices import ModelMatrices
from copjm.parallel import Workers, usable_cpus
from copjm.prediction.forecast import Forecast, Method
from copjm.prediction.next_visit import NextVisit, VisitGaps
from copjm.prediction.uncertainty import prediction_intervals
from copjm.store.folder import Folder
from copjm.study import running
from copjm.study.design.grid import Cell, CellKey, Scope, Study

SCRIPTS = Path(__file__).resolve().parent
CONFIGS = SCRIPTS.parent / "configs"
DATA_SETS, FIT_ROUNDS, JM_ROUNDS = 20, 3, 3
TAU = TauRequest(4, (0, 10.2))
CAUSES = {
    "RJM": CauseRequest(),
    "GJM-4": CauseRequest(Copula("gaussian"), tau=TAU),
    "T4JM-4": CauseRequest(Copula("t", 4), tau=TAU),
    "Clayton-4": CauseRequest(Copula("clayton"), tau=TAU),
    "Frank-4": CauseRequest(Copula("frank"), tau=TAU),
    "GJM-12": CauseRequest(Copula("gaussian"), tau=replace(TAU, size=12)),
    "GJM-12, penalised": CauseRequest(Copula("gaussian"), tau=replace(TAU, size=12, penalty="auto")),
}
MODELS = {name: ModelRequest(causes=(cause,)) for name, cause in CAUSES.items()}
PBC_FILE = SCRIPTS.parent / "copjm/templates/pbc.csv"
PBC_KNOTS = [2.5, 4.6, 6.3, 7.9, 9.9]  # JM's default, rounded: five quantiles of follow-up
JM_MODELS = {
    "Value, Weibull": {"association": "value", "hazard": {"form": "weibull"}},
    "Value and slope, spline": {"association": ["value", "slope"], "hazard": {"form": "spline", "knots": PBC_KNOTS}},
}
PEAK_MEMORY = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - started, peak / (2**20 if sys.platform == "darwin" else 2**10))
"""


def fits() -> None:
    """The peers and copjm take turns, as the machine drifts."""
    cell = paper_cell()
    data_sets = [matrices_of(cell, replicate) for replicate in range(1, DATA_SETS + 1)]
    tasks = {name: partial(fit, model=model) for name, model in MODELS.items()}
    tasks["GJM-4, as one analysis"] = partial(fit, model=MODELS["GJM-4"], replicate=False)
    ours, peers = [], []
    for _ in range(FIT_ROUNDS):
        each = [{name: timed(partial(task, matrices), 3) for name, task in tasks.items()} for matrices in data_sets]
        ours.append(pd.DataFrame(each).median())
        peers.append(paper_peers(cell))
    fitted, started = fit(data_sets[0], MODELS["GJM-4"]), time.perf_counter()
    loglik, _ = fit_baseline(data_sets[0], fitted.spec.causes[0].tau.at(data_sets[0].markers[0].time))
    seconds, theirs = pd.DataFrame(ours), pd.DataFrame(peers).assign(**{"NumPy/SciPy": time.perf_counter() - started})
    rows = [
        (name, 1000 * own.median(), (own / seconds["GJM-4"]).median(), *theirs.div(own, axis=0).median().round())
        for name, own in seconds.items()
    ]
    headers = ["Model", "ms", "x GJM-4", *(f"{name} ({each:.2f} s) takes x" for name, each in theirs.median().items())]
    show(f"One core, 200 subjects, 21 visits: from the data to standard errors, median of {DATA_SETS}", headers, rows)
    print(f"The baseline's log-likelihood is {loglik:.2f}, and copjm's {fitted.loglik:.2f}.")


def effects() -> None:
    logging.disable()
    pbc, settings = pd.read_csv(PBC_FILE), {"end": "years", "events": ["dead", "transplant"], "jobs": 1}
    settings["hazard"] = {"pieces": 1}
    tasks = [
        partial(copjm.fit, pbc, "log(bili) ~ ns(time, 3) + drug + age", "~ drug + age", random=random, **settings)
        for random in ("~ time", "~ ns(time, 2)", "~ ns(time, 3)")
    ]
    show("PBC with a Gaussian copula, by its random effects", ["Two, ms", "Three, x", "Four, x"], [in_turns(*tasks)])
    markers = {"bili": "log(bili) ~ time + age", "albumin": "albumin ~ time + age"}
    settings |= {"association": "value", "hazard": {"form": "weibull"}}
    tasks = [partial(copjm.fit, pbc, each, "~ age", **settings) for each in (markers["bili"], markers)]
    show("The same with the current value, by its markers", ["One, ms", "Two, x"], [in_turns(*tasks)])


def baselines() -> None:
    logging.disable()
    pbc, settings, rows = pd.read_csv(PBC_FILE), {"end": "years", "events": ["dead", "transplant"], "jobs": 1}, []
    for association in ("random", "value"):
        for family in ("independence", "gaussian"):
            model = partial(copjm.fit, pbc, "log(bili) ~ time + drug + age", "~ drug + age", **settings)
            model = partial(model, association=association, family=family)
            rows.append((association, family, *in_turns(partial(model, hazard={"form": "weibull"}), model)))
    show("PBC by its baseline hazard", ["Association", "Family", "Weibull, ms", "The default, x"], rows)


def jm() -> None:
    """JM has no copula, so both families are set against its one fit. The two take turns, as the machine drifts."""
    pbc, rows = pd.read_csv(PBC_FILE), []
    for name in JM_MODELS:
        tasks = {family: partial(fit_pbc, pbc, name, family) for family in ("independence", "gaussian")}
        logliks = [task().loglik for task in tasks.values()]  # the first call warms up, as JM's does
        rounds = [
            [
                r_peers("pbc", PBC_FILE, name, *PBC_KNOTS).get(name, np.nan),
                *(timed(task, 41) for task in tasks.values()),
            ]
            for _ in range(JM_ROUNDS)
        ]
        peer, *ours = np.transpose(rounds)
        for family, loglik, seconds in zip(tasks, logliks, ours, strict=True):
            ratios = np.quantile(peer / seconds, [0.5, 0, 1])
            rows.append((name, family, loglik, 1000 * np.median(seconds), np.median(peer), *ratios))
    headers = ["Model", "Family", "Log-likelihood", "ms", "JM with lme and coxph, s", "JM takes x", "Least", "Most"]
    show("PBC on one core: from a data frame to standard errors, with default settings", headers, rows)


def scaling() -> None:
    rows, cpus = [], usable_cpus()
    for subjects, visits in ((200, 21), (2000, 21), (20000, 21), (200, 200), (2000, 200)):
        matrices = matrices_of(paper_cell(subjects, visits))
        one, every = (timed(partial(fit, matrices, MODELS["GJM-4"], threads=threads), 5) for threads in (1, cpus))
        peak, size = peak_bytes(partial(fit, matrices, MODELS["GJM-4"])), len(matrices.markers[0].time)
        rows.append((subjects, visits, size, 1000 * one, 1e6 * one / size, one / every, peak / 2**20, peak // size))
    headers = ["Subjects", "Visits", "Measurements", "ms", "µs each", f"{cpus} threads, x", "Peak MB", "Bytes each"]
    show("GJM-4 by size", headers, rows)


def jm_scaling() -> None:
    pbc, rows = pd.read_csv(PBC_FILE), []
    for name in JM_MODELS:
        fit_pbc(pbc, name, "gaussian")  # warms up
        for subjects in (1000, 2000, 5000, 10_000, 20_000):
            task = partial(fit_pbc, resampled(pbc, subjects), name, "gaussian")
            seconds, peak = timed(task, 3), peak_bytes(task)
            rows.append((name, subjects, seconds, 1e6 * seconds / subjects, peak / 2**20, peak / 2**10 / subjects))
    headers = ["Model", "Subjects", "s", "µs each", "Peak MB", "kB each"]
    show("Resampled PBC with a Gaussian copula, on one core: from a data frame to standard errors", headers, rows)


def prediction() -> None:
    matrices = matrices_of(paper_cell(10_000))
    fitted, landmarks = fit(matrices, MODELS["GJM-4"]), np.full(matrices.subjects, 5.0)

    def predict(method: str) -> None:
        forecast = Forecast(matrices, fitted.spec, fitted.parameters, np.arange(matrices.subjects), landmarks, method)
        forecast.survival(landmarks[:, None] + 1)

    rows = [(f"10,000 {method} predictions", timed(partial(predict, method), 3)) for method in ("first-order", "exact")]
    rows.append(("PBC: 3 fits and 936 leave-one-out refits, 2 jobs", command("fit", CONFIGS / "pbc.yaml", "-j", 2)[0]))
    show("Prediction", ["Task", "s"], rows)


def next_visit() -> None:
    matrices, cell = matrices_of(paper_cell(1000)), paper_cell()
    fitted, (marker,) = fit(matrices, MODELS["GJM-4"]), matrices.markers
    gaps = VisitGaps.of(marker.subject, marker.time, matrices.end)

    def predict(method: Method | None, landmark: float, windows: np.ndarray, visit: NextVisit | None) -> None:
        subjects = np.flatnonzero(matrices.end > landmark)[: 1000 if method == "first-order" else 200]
        landmarks, horizons = np.full(len(subjects), landmark), np.tile(landmark + windows, (len(subjects), 1))
        if method:
            Forecast(matrices, fitted.spec, fitted.parameters, subjects, landmarks, method, visit).survival(horizons)
        else:
            prediction_intervals(
                matrices, fitted, subjects, landmarks, horizons, np.random.default_rng(1), 1000, 0.95, visit
            )

    rows = []
    for method in ("first-order", "exact", None):
        for landmark, windows in ((0.0, [3]), (1.0, [3]), (5.0, [3]), (1.0, np.linspace(0, 9, 41))):
            task = partial(predict, method, landmark, np.array(windows))
            timings = in_turns(*(partial(task, visit) for visit in (None, gaps, cell.schedule())))
            rows.append((method or "intervals", landmark, len(windows), *timings))
    show(
        "Averaging over the next visit", ["Method", "Landmark", "Horizons", "never, ms", "Gaps, x", "Schedule, x"], rows
    )


def singular() -> None:
    """The ddI/ddC trial (Goldman et al. 1996), from R's JM, has too few visits for a quadratic random effect."""
    if path := os.environ.get("AIDS_CSV"):
        aids = pd.read_csv(path)
    elif shutil.which("Rscript"):
        aids = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", "write.csv(JM::aids)"])))
    else:
        print("The singular fit needs JM's aids data: install R and JM, or name a copy in AIDS_CSV.")
        return
    logging.disable()
    columns, rows = {"id": "patient", "time": "obstime", "end": "Time", "status": "death", "jobs": 1}, []
    for family in ("independence", "gaussian", "frank"):
        task = partial(copjm.fit, aids, "CD4 ~ obstime", "~ drug", family=family, **columns)
        two, three = (partial(task, random=random) for random in ("~ obstime", "~ obstime + I(obstime^2)"))
        rows.append((family, three().status, *in_turns(two, three)))
    show("A singular D, from a data frame", ["Family", "Three effects end", "Two effects, ms", "Three, x"], rows)


def startup() -> None:
    one = ("fit", CONFIGS / "demo.yaml", "--replicates", 1)
    rows = [("copjm --help", min(command("--help")[0] for _ in range(5))), ("One replicate", command(*one)[0])]
    with tempfile.TemporaryDirectory() as cache:
        rows.append(("One replicate, compiling first", command(*one, cache=cache)[0]))
    show("A whole command", ["Command", "s"], rows)


def study(out: Path | None = None) -> None:
    """The paper's whole study, and how well it tells the time left."""
    told: list[tuple[float, float, float | None]] = []

    @contextmanager
    def recorded(_description: str, total: int) -> Iterator[Callable[[int], None]]:
        pace = Pace(total)

        def advance(amount: int) -> None:
            left = pace.advance(amount, now := time.perf_counter())
            told.append((pace.done / total, now, left))

        yield advance

    with tempfile.TemporaryDirectory() as scratch:
        started, folder = time.perf_counter(), Folder(out or Path(scratch))
        made = running.fit(load_config(CONFIGS / "full-grid.yaml"), folder, Scope(), Workers(2, recorded))
        seconds, summary = time.perf_counter() - started, command("summarize", folder.path)
    share, now, left = np.array(told, dtype=float)[:-1].T
    errors = 100 * np.abs(left / (told[-1][1] - now) - 1)
    worst = (errors[(share >= 0.2) & (share <= last)].max() for last in (0.9, 0.99))
    headers = ["Fits", "s", "Time left from 20% to 90%: worst error, %", "To 99%", "summarize, s", "Its MB"]
    show("The full study, with two jobs", headers, [(made, seconds, *worst, *summary)])


def paper_cell(subjects: int = 200, visits: int = 21) -> Cell:
    cell = Study(load_config(CONFIGS / "full-grid.yaml")).cell(CellKey("visits21", "case1", "gaussian"))
    schedule = tuple(np.linspace(0, 10, visits).tolist())
    trial = replace(cell.generator.trial, subjects=subjects, schedule=schedule, jitter=0.4 * schedule[1])
    return replace(cell, generator=replace(cell.generator, trial=trial))


def matrices_of(cell: Cell, replicate: int = 1) -> ModelMatrices:
    return cell.generator.design.matrices(cell.draw(replicate)[0])


def fit(matrices: ModelMatrices, model: ModelRequest, replicate: bool = True, threads: int = 1) -> Fit:
    """From nothing: a copula model's time includes the independence fit that it starts from."""
    fitted = Fitter(matrices, model, Options(replicate=replicate, threads=threads)).fit(model)
    fitted.standard_errors  # noqa: B018 (computed on demand)
    return fitted


def fit_pbc(visits: pd.DataFrame, name: str, family: str) -> copjm.JointFit:
    """As a user would. It raises FitError where the fit did not converge, so that no failure is timed."""
    logging.disable()
    settings = {"end": "years", "events": ["dead", "transplant"], "family": family, "jobs": 1} | JM_MODELS[name]
    fitted = copjm.fit(visits, "log(bili) ~ time + drug + age", "~ drug + age", **settings)
    fitted.coefficients()
    return fitted


def resampled(visits: pd.DataFrame, subjects: int) -> pd.DataFrame:
    drawn = pd.DataFrame({"id": np.random.default_rng(1).choice(visits.id.unique(), subjects), "copy": range(subjects)})
    return drawn.merge(visits).drop(columns="id").rename(columns={"copy": "id"})


def paper_peers(cell: Cell) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        cell.draw(1)[0].frame().to_csv(data := Path(folder, "data.csv"), index=False)
        return r_peers("paper", data)


def r_peers(*arguments: object) -> dict[str, float]:
    if not shutil.which("Rscript"):
        print("R is not installed, so its packages are not timed.")
        return {}
    run = subprocess.run(
        ["Rscript", SCRIPTS / "bench_peers.R", *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )
    return {name: float(seconds) for name, seconds in (line.split("\t") for line in run.stdout.splitlines())}


def command(*arguments: object, cache: str | None = None) -> tuple[float, float]:
    """Seconds, and the peak memory of its largest process in MB. A small go-between keeps ours out of that figure."""
    line = [sys.executable, "-c", PEAK_MEMORY, sys.executable, "-m", "copjm", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({"COPJM_CACHE": cache} if cache else {})
        seconds, megabytes = subprocess.check_output(line, cwd=folder, env=environment).split()
    return float(seconds), float(megabytes)


if __name__ == "__main__":
    every = (
        fits,
        effects,
        baselines,
        jm,
        scaling,
        jm_scaling,
        causes,
        cause_scaling,
        cause_predictions,
        prediction,
        next_visit,
        singular,
        startup,
        study,
        comparators,
        power,
    )
    parts = {part.__name__: part for part in every}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
