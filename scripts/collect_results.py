"""Copies the studies' tables from results/STUDY/ to results/paper/, and rewrites the tables in results/README.md.

Usage: python scripts/collect_results.py STUDY...
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import published
from tabulate import tabulate

RESULTS = Path(__file__).resolve().parents[1] / "results"
KEPT = ("performance", "coefficients", "criteria", "independence", "accuracy", "differences", "status", "failures")
KEPT += ("calibration",)
WITH_CURVES = ("penalty", "few-visits", "pbc", "pbc-smooth")
OWN_FAMILY = {
    "independence": "RJM",
    "gaussian": "GJM-2",
    "t6.5": "T6.5JM-2",
    "clayton": "Clayton-2",
    "frank": "Frank-2",
}


def table(study: str, name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / study / "tables" / f"{name}.csv")


def agreement() -> pd.DataFrame:
    both = published.beside_tables_1_and_2(table("full-grid", "performance"))
    rows = {}
    for measure, label in zip(published.MEASURES, ("Est.", "SE", "SD", "CP"), strict=True):
        z = both[f"{measure}_z"].abs()
        worst = both.loc[z.idxmax()]
        rows[label] = {
            "Figures": len(z),
            "Root mean square": f"{np.sqrt((z**2).mean()):.2f}",
            "Beyond 2": f"{(z > 2).mean():.1%}",
            "Largest": f"{z.max():.1f}",
            "Where": " ".join(worst[["case", "copula", "candidate", "parameter"]]),
            "Ours, published": f"{worst[measure]:.3f}, {worst[measure + '_published']:.3f}",
        }
    return pd.DataFrame(rows).T.rename_axis("Measure")


def gamma() -> pd.DataFrame:
    both = published.beside_tables_1_and_2(table("full-grid", "performance")).query("parameter == 'gamma'")
    both = both.set_index(["case", "copula", "candidate"])
    return pd.DataFrame(
        {
            label: [
                f"{ours:.3f} / {theirs:.3f} ({z:+.1f})" for ours, theirs, z in both.filter(regex=f"^{name}($|_)").values
            ]
            for name, label in zip(published.MEASURES, ("Est.", "SE", "SD", "CP"), strict=True)
        },
        index=both.index,
    )


def convergence() -> pd.DataFrame:
    columns = {}
    for study, label in (("full-grid", "ML"), ("prior", "prior")):
        status, curves = table(study, "status").query("candidate != 'RJM'"), table(study, "tau")
        shares = (status["done"] / (status["done"] + status["failed"])).groupby(
            [status["scenario"], status["case"]], sort=False
        )
        columns[f"Converged, {label}"] = shares.agg(lambda s: f"{s.min():.1%} to {s.max():.1%}")
        right = curves["copula"] == np.where(curves["candidate"].str.startswith("GJM"), "gaussian", "t4")
        for family, rows in (("Right", curves[right]), ("Wrong", curves[~right])):
            columns[f"{family} family, {label}"] = (
                rows.groupby(["scenario", "case"], sort=False)["cp"].mean().map("{:.3f}".format)
            )
    return pd.DataFrame(columns).iloc[:, [0, 3, 1, 4, 2, 5]]


def default_prior() -> pd.DataFrame:
    status, curves = table("default-prior", "status"), table("default-prior", "tau")
    right = curves["copula"] == np.where(curves["candidate"].str.startswith("GJM"), "gaussian", "t4")
    counts = status.groupby("scenario", sort=False)
    return pd.DataFrame(
        {
            "Fits": counts.size() * 500,
            "With the prior": counts["with_prior"].sum(),
            "Failed": counts["failed"].sum(),
            "Answered, worst cell": (counts["done"].min() / 500).map("{:.1%}".format),
            "Band, right family": curves[right].groupby("scenario")["cp"].mean().map("{:.3f}".format),
        },
        index=status["scenario"].drop_duplicates(),
    )


def default_baseline() -> pd.DataFrame:
    keys = ["scenario", "candidate"]
    size = table("default-baseline", "independence").query("test == 'lr'").set_index(keys)["rejection"]
    effects = table("default-baseline", "performance").query("parameter.str.match('long|surv|gamma')")
    coverage = effects.groupby(keys, sort=False)["cp"]
    slope = effects.query("parameter == 'long.time'").set_index(keys)["cp"]
    columns = {"Size": size, "CP, slope": slope, "CP, lowest": coverage.min(), "CP, highest": coverage.max()}
    return pd.DataFrame(columns, index=size.index).map("{:.3f}".format)


def next_visit() -> pd.DataFrame:
    rows = {}
    for study, setting in (("next-visit-never", "never"), ("next-visit", "expected")):
        groups = table(study, "calibration")
        for row in table(study, "accuracy").itertuples():
            risks = 100 * (1 - groups[groups["candidate"] == row.candidate][["predicted", "observed"]])
            pairs = dict(zip(("Highest fifth", "2", "3", "4", "Lowest"), _pairs(*risks.T.values, ".1f"), strict=True))
            rows[setting, row.candidate] = {"AUC": f"{row.auc:.3f}", "Brier": f"{row.pe:.3f}"} | pairs
    del rows["never", "RJM"]  # which is the same under both
    return pd.DataFrame(rows).T.rename_axis(["next_visit", "Candidate"])


def basis_size() -> pd.DataFrame:
    ours, columns = table("basis-size", "criteria").set_index("candidate"), {}
    for name in ("aic", "bic"):
        theirs = published.CRITERIA[name]
        columns[name.upper()] = _pairs(ours[name], theirs, ".0f")
        columns[f"{name.upper()} less GJM-6's"] = _pairs(
            ours[f"{name}_delta"] - ours[f"{name}_delta"]["GJM-6"], theirs - theirs["GJM-6"], ".1f"
        )
        columns[f"Wins by {name.upper()}"] = ours[f"{name}_wins"].map("{:.1%}".format)
    return pd.DataFrame(columns, index=ours.index)


def prediction(study: str) -> pd.DataFrame:
    """The true model's means, and each candidate's paired difference from it with its Monte Carlo error."""
    grades, rows = table(study, "grades"), {}
    for (scenario, copula, landmark), cell in grades.groupby(["scenario", "copula", "landmark"], sort=False):
        for measure in ("auc", "pe"):
            wide = cell.pivot(index="replicate", columns="candidate", values=measure)[cell["candidate"].unique()]
            gains = wide.drop(columns="EJM").sub(wide["EJM"], axis=0)
            differences = {name: f"{gain.mean():+.4f} ({gain.sem():.4f})" for name, gain in gains.items()}
            rows[scenario, copula, f"{landmark:g}", measure.upper()] = {
                "EJM": f"{wide['EJM'].mean():.4f}"
            } | differences
    return pd.DataFrame(rows).T.rename_axis(["Scenario", "Data", "Landmark", "Measure"])


def pbc_fits() -> pd.DataFrame:
    columns = ["candidate", "parameter", "published_estimate", "published_se"]
    both = table("pbc", "coefficients").merge(published.reference("pbc_coefficients")[columns])
    both["text"] = [
        f"{row.estimate:.3f} ({row.se:.3f}) / {row.published_estimate:.3f} ({row.published_se:.3f})"
        for row in both.itertuples()
    ]
    wide = both.set_index(["parameter", "candidate"])["text"].unstack(sort=False)
    wide.loc["Log-likelihood"] = _pairs(
        table("pbc", "criteria")["loglik"], published.reference("pbc_criteria")["published_loglik"], ".2f"
    )
    return wide


def pbc_accuracy() -> pd.DataFrame:
    theirs = published.reference("pbc_accuracy").groupby("candidate", sort=False)
    ours, columns = table("pbc", "accuracy"), {}
    for measure in ("auc", "pe"):
        columns[f"{measure.upper()}, published"] = theirs[f"published_{measure}"].mean()
        for scheme, rows in ours.groupby("validation", sort=False):
            columns[scheme + " " * (measure == "pe")] = rows.groupby("candidate", sort=False)[measure].mean()
    return pd.DataFrame(columns).map("{:.4f}".format)


def recovery() -> pd.DataFrame:
    performance, rows = table("recovery", "performance"), {}
    own = performance[performance["candidate"] == performance["copula"].map(OWN_FAMILY)]
    for key, cell in own.groupby(["copula", "case"], sort=False):
        rows[key] = _recovered(cell)
    return pd.DataFrame(rows).T.loc[list(OWN_FAMILY)].rename_axis(["Family", "Case"])


def general_recovery() -> pd.DataFrame:
    rows = {
        (study, candidate): _recovered(cell)
        for study in ("value", "slope", "entry", "rotation", "causes")
        for candidate, cell in table(f"recovery-{study}", "performance").groupby("candidate", sort=False)
        if candidate != "Pooled"  # most of its parameters have no true value
    }
    return pd.DataFrame(rows).T.rename_axis(["Study", "Candidate"])


def causes() -> pd.DataFrame:
    rows = table("recovery-causes", "performance")
    covered = rows["cp"].map(" ({:.3f})".format, na_action="ignore").fillna("")
    rows = rows.assign(text=rows["mean"].map("{:.3f}".format) + covered).set_index(["parameter", "candidate"])
    wide, true = rows["text"].unstack(sort=False), rows["true"].xs("Right", level="candidate")
    for name in wide.index[wide.index.str.startswith(("death.", "transplant."))]:  # one estimate stands for both
        wide.loc[name, "Pooled"] = wide.loc[name.partition(".")[2], "Pooled"]
    shown = true[true.index.str.contains(r"long\.time$|sigma|surv\.|gamma|eta")]
    return wide.loc[shown.index].assign(**{"True": shown.map("{:.3f}".format)})[["True", *wide.columns]]


def _recovered(cell: pd.DataFrame) -> dict[str, str]:
    used, failed = cell["used"].iloc[0], cell["failed"].iloc[0]
    row = {"Converged": f"{used / (used + failed):.1%}"}
    if used > failed / 4:  # fewer would say more about which fits converge than about the estimator
        row["Mean CP"], row["Lowest CP"] = f"{cell['cp'].mean():.3f}", f"{cell['cp'].min():.3f}"
        row["Largest bias / SD"] = f"{(cell['bias'] / cell['sd']).abs().max():.2f}"
    return row


def rejections(study: str, by: str) -> pd.DataFrame:
    tests = table(study, "independence")
    tests["text"] = [f"{100 * row.rejection:.1f} ({100 * row.rejection_mcse:.1f})" for row in tests.itertuples()]
    return tests.set_index([by, "candidate", "test"])["text"].unstack(sort=False)[["lr", "score", "wald"]]


def comparators() -> pd.DataFrame:
    rows = (
        table("comparators", "performance")
        .query("parameter == 'gamma.value'")
        .sort_values("case", ascending=False, kind="stable")
    )
    rows["text"] = [f"{row.bias:+.3f} ({row.cp:.3f})" for row in rows.itertuples()]
    wide = rows.set_index(["case", "truth.sigma", "visits.every", "candidate"])["text"].unstack(sort=False)
    wide = wide.rename(index="{:g}".format, level=1).rename(index="{:g}".format, level=2)
    return wide[["LOCF", "Two-stage", "Value", "Copula"]].rename_axis(["Case", "sigma", "Visits every"])


def false_rejections() -> pd.DataFrame:
    tests = table("test-robustness", "independence").query("test == 'lr'")
    by_size = tests.groupby(["scenario", "candidate"], sort=False)["rejection"]
    return (
        by_size.agg(lambda shares: ", ".join(f"{100 * each:.1f}" for each in shares))
        .unstack(sort=False)
        .rename_axis("Scenario")
    )


def tau_curves(study: str) -> pd.DataFrame:
    means = table(study, "tau").groupby(["case", "candidate"], sort=False)[["rmse", "cp"]].mean()
    fits = table(study, "criteria").set_index(["case", "candidate"])
    means = means.map("{:.3f}".format).set_axis(["RMSE of tau(t)", "Band's coverage"], axis=1)
    return means.assign(
        **{"Effective df": fits["tau_df"].map("{:.1f}".format, na_action="ignore"), "Fits": fits["used"]}
    )


def pbc_tests() -> pd.DataFrame:
    fits = pd.concat([table(study, "criteria") for study in ("pbc", "pbc-smooth")]).drop_duplicates("candidate")
    fits = fits.set_index("candidate")[["parameters", "loglik", "aic", "bic"]].map("{:.1f}".format)
    tests = table("pbc", "independence")
    tests["text"] = [f"{row.statistic:.1f} on {row.df} df, p = {row.p:.0e}" for row in tests.itertuples()]
    return fits.join(tests.set_index(["candidate", "test"])["text"].unstack()[["lr", "score", "wald"]])


BLOCKS = {
    "agreement": agreement,
    "gamma": gamma,
    "convergence": convergence,
    "default-prior": default_prior,
    "default-baseline": default_baseline,
    "basis-size": basis_size,
    "prediction-case1": lambda: prediction("prediction-case1"),
    "prediction-case2": lambda: prediction("prediction-case2"),
    "pbc-fits": pbc_fits,
    "pbc-accuracy": pbc_accuracy,
    "recovery": recovery,
    "general-recovery": general_recovery,
    "causes": causes,
    "test-size": lambda: rejections("test-size", "scenario"),
    "test-power": lambda: rejections("test-power", "case"),
    "test-robustness": false_rejections,
    "comparators": comparators,
    "penalty": lambda: tau_curves("penalty"),
    "few-visits": lambda: tau_curves("few-visits"),
    "next-visit": next_visit,
    "pbc-tests": pbc_tests,
}


def _pairs(ours: pd.Series, theirs: pd.Series, form: str) -> list[str]:
    return [f"{a:{form}} / {b:{form}}" for a, b in zip(ours, theirs, strict=True)]


def _block(match: re.Match[str]) -> str:
    frame = BLOCKS[match[1]]().reset_index().astype(object).fillna("")
    text = tabulate(frame, "keys", "github", showindex=False, disable_numparse=True)
    return f"<!-- table: {match[1]} -->\n{text}\n<!-- end -->"


def copy_tables(study: str) -> None:
    target = RESULTS / "paper" / study
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    for path in (RESULTS / study / "tables").iterdir():
        if path.suffix in (".csv", ".md") and (path.stem in KEPT or (path.stem == "tau" and study in WITH_CURVES)):
            shutil.copy(path, target)


def collect(studies: list[str]) -> None:
    for study in studies:
        copy_tables(study)
    both = published.beside_tables_1_and_2(table("full-grid", "performance"))
    both.to_csv(RESULTS / "paper" / "beside-published.csv", index=False, float_format="%.4f")
    shutil.copy(RESULTS / "pbc-smooth" / "figures" / "tau.png", RESULTS / "paper" / "pbc-smooth")
    page = RESULTS / "README.md"
    text = re.sub(r"<!-- table: (\S+) -->.*?<!-- end -->", _block, page.read_text("utf-8"), flags=re.DOTALL)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    collect(sys.argv[1:] or sys.exit(__doc__))
