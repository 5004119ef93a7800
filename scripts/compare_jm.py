"""Fits the same models in R's JM and in copjm, and prints how well they agree. It needs R, with JM installed.

compare_jm.R holds JM's calls under the same names. JM fits each model with its defaults, and then "tight".
"""

import argparse
import logging
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import copjm

SCRIPTS = Path(__file__).resolve().parent
PBC_FILE = SCRIPTS.parent / "copjm/templates/pbc.csv"
REFERENCE = SCRIPTS.parent / "tests/reference"
DRAWS = 20_000

AIDS = {"time": "obstime", "end": "Time", "status": "death", "survival": "~ drug"}
PBC2 = {
    "time": "year",
    "end": "years",
    "status": "status2",
    "survival": "~ drug",
    "levels": {"drug": ["placebo", "D-penicil"]},
}
PBC = {
    "longitudinal": "log(bili) ~ time + drug",
    "survival": "~ drug + age",
    "end": "years",
    "events": ["dead", "transplant"],
    "levels": {"drug": ["placebo", "D-penicillamine"]},
}
WEIBULL, SPLINE, PIECEWISE = ({"hazard": {"form": form}} for form in ("weibull", "spline", "piecewise"))
BOTH = {"association": ["value", "slope"]}
CAUSES = {  # in the order of JM's strata
    "status": "status",
    "causes": {"transplant": ["transplanted"], "death": ["dead"]},
    "survival": "~ treated + age",
}


def marker(formula: str, **more: Any) -> dict[str, Any]:
    return {"longitudinal": formula, **more}


MODELS: dict[str, dict[str, Any]] = {
    "aids-intercept": AIDS | WEIBULL | marker("sqrt(CD4) ~ obstime + obstime:drug", random="~ 1"),
    "aids-spline": AIDS | SPLINE | marker("sqrt(CD4) ~ obstime * drug - drug", random="~ 1"),
    "aids-piecewise": AIDS | PIECEWISE | marker("CD4 ~ obstime + obstime:drug"),
    "aids-both": AIDS | SPLINE | BOTH | marker("sqrt(CD4) ~ obstime * drug"),
    "pbc2-weibull": PBC2 | WEIBULL | marker("log(serBilir) ~ drug * year"),
    "pbc2-slope": PBC2 | WEIBULL | marker("log(serBilir) ~ drug * year", association="slope"),
    "pbc2-area": PBC2 | WEIBULL | marker("log(serBilir) ~ year", association="area"),
    "pbc2-quadratic": PBC2 | WEIBULL | BOTH | marker("log(serBilir) ~ drug * (year + I(year^2))"),
    "pbc2-ns": PBC2 | WEIBULL | marker("log(serBilir) ~ drug * ns(year, knots=c(1, 4), Boundary.knots=c(0, 15))"),
    "pbc2-strata": PBC2
    | marker("log(serBilir) ~ drug * year - drug", hazard={"form": "spline", "strata": "first_hepatomegaly"}),
    "pbc2-start-stop": PBC2
    | SPLINE
    | marker("log(serBilir) ~ year", survival="~ drug + albumin", time_varying=["albumin"]),
    "pbc2-entry": PBC2 | SPLINE | marker("log(serBilir) ~ year", entry="entry", truncation="conditional"),
    "pbc2-causes": PBC2 | CAUSES | SPLINE | marker("log(serBilir) ~ drug * year"),
    "pbc2-causes-both": PBC2 | CAUSES | SPLINE | BOTH | marker("log(serBilir) ~ drug * year"),
    "pbc-weibull": PBC | WEIBULL,
    "pbc-both": PBC | SPLINE | BOTH,
    "pbc-piecewise": PBC | PIECEWISE,
}
RECORDED = ("pbc-weibull", "pbc-both", "pbc-piecewise")  # on the data that ship with copjm


def run_jm(name: str, folder: Path) -> None:
    if (folder / "tight.csv").exists():  # the last file that R writes
        return
    print(f"JM is fitting {name}.", file=sys.stderr, flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    if not shutil.which("Rscript") or subprocess.call(["Rscript", SCRIPTS / "compare_jm.R", name, folder, PBC_FILE]):
        sys.exit("JM did not run. Install R, and in it: install.packages('JM')")


def fit_like_jm(name: str, folder: Path) -> copjm.JointFit:
    """With JM's table of visits, and its knots."""
    arguments = {"association": "value", "family": "independence", "jobs": 1} | MODELS[name]
    if knots := pd.read_csv(folder / "knots.csv").knot.tolist():
        arguments["hazard"] = arguments["hazard"] | {
            "knots" if arguments["hazard"]["form"] == "spline" else "cuts": knots
        }
    return copjm.fit(pd.read_csv(folder / "visits.csv"), **arguments)


def jm_estimates(model: copjm.JointFit, path: Path) -> pd.DataFrame:
    """Under copjm's names. Within a block both programs keep the same order, but JM reads D row by row."""
    theirs, names = pd.read_csv(path), model.coefficients().parameter
    blocks = names.str.extract(r"(?:^|\.)(long|surv|gamma|sigma|D)", expand=False).fillna("baseline")
    for block, members in names.groupby(blocks):
        theirs.loc[theirs.block == block, "parameter"] = sorted(members) if block == "D" else list(members)
    return theirs.drop(columns="block").set_index("parameter").loc[names]


def fit_gaps(model: copjm.JointFit, path: Path) -> tuple[float, float, float]:
    """The largest gap in an estimate (in SEs) and in an SE (in %), and JM's log-likelihood less copjm's."""
    ours, theirs = model.coefficients().set_index("parameter"), jm_estimates(model, path)
    return (
        np.max(np.abs(theirs.estimate - ours.estimate).to_numpy() / ours.se.to_numpy()),
        100 * np.max(np.abs(theirs.se / ours.se - 1).to_numpy()),
        theirs.loglik.iloc[0] - model.loglik,
    )


def predicted(model: copjm.JointFit, folder: Path, theirs: pd.DataFrame, **options: Any) -> pd.DataFrame:
    visits = pd.read_csv(folder / "visits.csv")
    ours = model.predict(visits[visits.id.isin(theirs.id)], theirs.landmark[0], theirs.times.unique(), **options)
    return theirs.merge(ours.astype({"id": int}), left_on=["id", "times"], right_on=["id", "horizon"], validate="1:1")


def first_order_gap(model: copjm.JointFit, folder: Path) -> float | None:
    if not (path := folder / "first-order.csv").exists():
        return None
    both = predicted(model, folder, pd.read_csv(path), method="first-order", draws=0)
    return (both.predSurv - both.survival).abs().max()


def simulated_gaps(model: copjm.JointFit, folder: Path) -> list[float]:
    both = predicted(model, folder, pd.read_csv(folder / "simulated.csv"), method="exact", draws=DRAWS)
    gaps = np.abs(both[["Mean", "Lower", "Upper"]].to_numpy() - both[["survival", "lower", "upper"]].to_numpy())
    return [summary(column) for column in gaps.T for summary in (np.mean, np.max)]


def record(models: dict[str, copjm.JointFit], root: Path) -> None:
    estimates = {name: jm_estimates(models[name], root / name / "tight.csv") for name in RECORDED}
    pd.concat(estimates, names=["model"]).to_csv(REFERENCE / "jm_estimates.csv", float_format="%.8g")
    predictions = {name: pd.read_csv(root / name / "first-order.csv", index_col="id") for name in RECORDED}
    renamed = pd.concat(predictions, names=["model"]).rename(columns={"times": "horizon", "predSurv": "survival"})
    renamed.to_csv(REFERENCE / "jm_predictions.csv", float_format="%.6g")


def compare(names: list[str], root: Path) -> dict[str, copjm.JointFit]:
    models, fits, simulations = {}, [], []
    for name in names:
        run_jm(name, folder := root / name)
        model = models[name] = fit_like_jm(name, folder)
        gaps = (*fit_gaps(model, folder / "default.csv"), *fit_gaps(model, folder / "tight.csv"))
        fits.append((name, *gaps, first_order_gap(model, folder)))
        if (folder / "simulated.csv").exists():
            simulations.append((name, *simulated_gaps(model, folder)))
    measures = ("estimates, SEs", "SEs, %", "log-likelihood")
    headers = ["Model", *(f"{fit}: {measure}" for fit in ("Default", "Tight") for measure in measures), "First-order"]
    print("The largest gaps from copjm. The log-likelihood is JM's less copjm's.\n")
    print(tabulate(fits, headers, "github", floatfmt=("", *(".3f", ".1f", ".3f") * 2, ".4f")))
    if simulations:
        headers = [f"{limit}: {summary}" for limit in ("Survival", "Lower", "Upper") for summary in ("mean", "largest")]
        print("\nThe gaps of survfitJM's simulation from copjm's exact predictions and their intervals.\n")
        print(tabulate(simulations, ["Model", *headers], "github", floatfmt=".4f"))
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"by default, all of: {' '.join(MODELS)}")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep JM's results, and to find them again")
    parser.add_argument("--record", action="store_true", help="rewrite JM's numbers in tests/reference")
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        root = options.keep or Path(scratch)
        models = compare(list(RECORDED if options.record else options.models or MODELS), root)
        if options.record:
            record(models, root)


if __name__ == "__main__":
    main()
