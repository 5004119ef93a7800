"""The parts of bench.py that time competing causes: beside FastJM and JM, by their number, and in predictions."""

import io
import logging
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bench_tools import in_turns, show, timed

import copjm

PEER_LIMIT = float(os.environ.get("PEER_LIMIT", "600"))  # seconds
ROUNDS = {300: 5, 10_000: 3}  # by the number of subjects
REPEATS = 5  # of copjm's fit, in each round
FAMILIES = ("independence", "gaussian")
CAUSE_COUNTS, SCALING_SUBJECTS = (1, 2, 4, 8), 2000
PIPELINES = """
Every time is that of one core, from a data frame to standard errors, with default settings.
The peers' are CPU times and copjm's elapsed ones, so a busy machine counts against copjm.
Where lme fails with its default, nlminb, a peer starts again with optim, and only that fit is timed.
FastJM: jmcs, which runs lme and coxph for its start. Its baselines are nonparametric. Its hazards have a coefficient
  for each random effect, nu'b, where copjm's `random` has one, gamma z(t)'b. Only with a random intercept alone are the
  two the same. FastJM's coefficient of the intercept is shown as gamma.
JM: crLong, lme, coxph, and jointModel with CompRisk and spline-PH-aGH. This is copjm's model without a copula,
  but for the knots: JM's are quantiles of follow-up, and copjm's of each cause's events. So the log-likelihoods differ.
copjm: for each cause's baseline, a spline with as many functions as JM's, or steps, as FastJM's has. The peers have no
  copula, so both families are set against their one fit. The data have none either. Each Gaussian tau is constant."""


class Comparison(NamedTuple):
    package: str
    association: str
    random: str
    ours: tuple[tuple[str, str], ...]  # the baseline and the family of each of copjm's fits


HAZARDS = {"8 pieces": {"pieces": 8, "knots": "quantile"}, "spline of 9": {"form": "spline", "basis": 9}}
STEPS, SPLINES = (tuple((hazard, family) for family in FAMILIES) for hazard in HAZARDS)
COMPARISONS = {
    "FastJM, intercept and slope": Comparison("FastJM", "random", "~ time", STEPS + SPLINES),
    "FastJM, intercept alone": Comparison("FastJM", "random", "~ 1", STEPS),
    "JM, current value": Comparison("JM", "value", "~ time", SPLINES),
}


class NoPeerFitError(Exception):
    """Says why a peer has no time."""


def causes() -> None:
    rows = []
    for subjects, rounds in ROUNDS.items():
        visits = drawn(subjects, 2)
        for name, comparison in COMPARISONS.items():
            rows += side_by_side(visits, name, comparison, rounds)
    headers = ["Peer", "Subjects", "Baseline", "Family", "ms", "Peer, s", "Peer takes x", "Least", "Most"]
    show("Two competing causes", headers, rows)
    print(PIPELINES)


def cause_scaling() -> None:
    data_sets, rows = [drawn(SCALING_SUBJECTS, count) for count in CAUSE_COUNTS], []
    for association in ("random", "value"):
        for family in FAMILIES:
            settings = {"association": association, "family": family, "hazard": {"form": "spline", "basis": 5}}
            rows.append((association, family, *in_turns(*(partial(fit, each, **settings) for each in data_sets))))
    headers = ["Association", "Family", "1 cause, ms", *(f"{count} causes, x" for count in CAUSE_COUNTS[1:])]
    show(f"{SCALING_SUBJECTS:,} subjects on one core, with a spline of 5 functions for each cause", headers, rows)


def cause_predictions() -> None:
    """On data with strong copulas: near tau = 0 a visit changes little, and costs little."""
    logging.disable()
    visits, rows = copjm.simulate(Path(__file__).parents[1] / "configs/recovery-causes.yaml"), []
    new, names = visits[visits.id.isin(visits.id[visits.end > 1].unique()[:20])], ["death", "transplant"]
    formulas = "y ~ time * treated + score", "~ score + treated"
    model = partial(copjm.fit, visits, *formulas, association="value", hazard={"form": "weibull"})
    predictors = [model(events=names).predict]
    for plain in (names, names[1:], []):
        by_cause = {name: {"family": "independence"} for name in plain}
        predictors.append(model(causes={name: [name] for name in names}, by_cause=by_cause).incidence)
    for method, draws in (("first-order", 0), ("exact", 0), ("first-order", 1000)):
        asked = {"window": 2, "method": method, "draws": draws, "next_visit": "expected"}
        rows.append((method, draws, *in_turns(*(partial(each, new, 1, **asked) for each in predictors))))
    headers = ["Method", "Draws", "Survival from one event, ms", "Two causes, x", "With one copula, x", "With two, x"]
    show("20 subjects' incidences over four half-yearly visits", headers, rows)


def side_by_side(visits: pd.DataFrame, name: str, comparison: Comparison, rounds: int) -> list[tuple[object, ...]]:
    """Prints the estimates, and gives the times of each of copjm's fits. The two take turns, as the machine drifts."""
    subjects = visits.id.nunique()
    settings = {"association": comparison.association, "random": comparison.random}
    tasks = [partial(fit, visits, family=f, hazard=HAZARDS[h], **settings) for h, f in comparison.ours]
    fits = [task() for task in tasks]  # the first call warms up
    ours, peer, missing = [], [], ""
    while len(ours) < rounds and not missing:
        ours.append([timed(task, REPEATS) for task in tasks])
        try:
            estimates = peer_fit(visits, comparison)
            peer.append(estimates.seconds.iloc[0])
        except NoPeerFitError as error:
            missing = str(error)
    if peer:
        title = f"{name}, {subjects:,} subjects, lme by {estimates.opt.iloc[0]}: estimate (SE)"
        show_estimates(title, estimates, fits[: len(FAMILIES)])
    rows: list[tuple[object, ...]] = []
    for labels, seconds in zip(comparison.ours, np.transpose(ours), strict=True):
        ratios = [f"{x:,.0f}" for x in np.quantile(peer / seconds[: len(peer)], [0.5, 0, 1])] if peer else []
        theirs = f"{np.median(peer):.1f}" if peer else missing
        rows.append((name, subjects, *labels, 1000 * np.median(seconds), theirs, *(ratios or ["", "", ""])))
    return rows


def show_estimates(title: str, theirs: pd.DataFrame, fits: list[copjm.JointFit]) -> None:
    tables = [theirs, *(fitted.coefficients().set_index("parameter") for fitted in fits)]
    rows = [
        [name, *(f"{each.estimate[name]:.4f} ({each.se[name]:.4f})" if name in each.index else "" for each in tables)]
        for name in theirs.index.drop("loglik", errors="ignore")
    ]
    if "loglik" in theirs.index:
        rows.append(["Log-likelihood", *(f"{x:.2f}" for x in (theirs.estimate["loglik"], *(f.loglik for f in fits)))])
    show(title, ["Parameter", "Peer", *(f"copjm, {family}" for family in FAMILIES)], rows)


def fit(visits: pd.DataFrame, **settings: Any) -> copjm.JointFit:
    """As a user would. It raises FitError where the fit did not converge, so that no failure is timed."""
    logging.disable()
    statuses = {ascii_lowercase[k]: [k + 1] for k in range(visits.status.max())}
    fitted = copjm.fit(visits, "y ~ time + x", "~ x", causes=statuses, jobs=1, **settings)
    fitted.coefficients()
    return fitted


def peer_fit(visits: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    if not shutil.which("Rscript"):
        raise NoPeerFitError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        visits.to_csv(data := Path(folder, "data.csv"), index=False)
        line = ["Rscript", str(Path(__file__).with_suffix(".R")), comparison.package, str(data), comparison.random]
        try:
            return pd.read_csv(io.BytesIO(subprocess.check_output(line, timeout=PEER_LIMIT)), index_col="parameter")
        except subprocess.TimeoutExpired:
            raise NoPeerFitError(f"not finished in {PEER_LIMIT:g}") from None
        except subprocess.CalledProcessError:
            raise NoPeerFitError("failed: see R's message") from None


def drawn(subjects: int, count: int) -> pd.DataFrame:
    """Yearly visits of a marker with a linear mean m(t), and `count` causes that share about the same total hazard.

    h_k(t) = 0.08 / count exp(alpha_k x + gamma_k m(t)) = h_k(0) exp(g t), where g is gamma_k times the slope of m.
    So H_k(T) = E at T = log(1 + g E / h_k(0)) / g, or never. With a free baseline, `random` is then true as well.
    """
    rng, shape = np.random.default_rng(1), (subjects, 1)
    x = rng.integers(2, size=shape)
    level, slope = 0.5 * x + rng.normal(0, 1, shape), rng.normal(0.1, 0.15, shape)
    alpha, gamma = np.resize([0.3, -0.3], count), np.resize([0.6, 0.3], count)
    initial, growth = 0.08 / count * np.exp(alpha * x + gamma * level), gamma * slope
    with np.errstate(invalid="ignore"):
        latent = np.nan_to_num(np.log1p(growth * rng.exponential(size=initial.shape) / initial) / growth, nan=np.inf)
    times = np.hstack([rng.uniform(4, 11, shape), latent])  # status 0 is censoring
    schedule, end = np.arange(11.0), times.min(axis=1)
    who, visit = np.nonzero(schedule < end[:, None])
    y = (level + slope * schedule)[who, visit] + rng.normal(0, 0.5, len(who))
    outcome = {"end": end[who], "status": times.argmin(axis=1)[who]}
    return pd.DataFrame({"id": who + 1, "time": schedule[visit], "y": y, "x": x[who, 0]} | outcome)
