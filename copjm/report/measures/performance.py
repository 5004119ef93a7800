"""Performance measures and their Monte Carlo standard errors (Morris, White and Crowther 2019, table 6)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from copjm.model.arrays import Floats
from copjm.report.summary import CELL, GROUP
from copjm.study.results import Reported, Z

Z95 = 1.96  # as in the paper
_A_HANDFUL = 10
MEASURES = ("mean", "bias", "se", "sd", "rmse", "cp", "bias_mcse", "se_mcse", "sd_mcse", "rmse_mcse", "cp_mcse")
_WITH_ERRORS = ("relative_bias", "model_se", "se_error", "cp_unbiased", "rejection")
FURTHER_MEASURES = ("median", *(name + suffix for name in _WITH_ERRORS for suffix in ("", "_mcse")))


def performance(fits: Reported, truth: Floats) -> dict[str, Floats]:
    """Returns the measures of each parameter, over the replicates that have an estimate of it.

    A measure is NaN without a truth, or with too few replicates.
    """
    estimates, errors = fits.estimate, fits.se
    used, present = len(estimates), ~np.isnan(estimates)
    if used == 0:
        return dict.fromkeys((*MEASURES, *FURTHER_MEASURES), np.full(len(truth), np.nan))
    if not present.all():  # a user's method may report a parameter only at times
        parts = [performance(fits.at((rows, k, None)), truth[k, None]) for k, rows in enumerate(present.T)]
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    with np.errstate(all="ignore"):
        squares = np.square(estimates - truth)
        mean, mean_error = mean_with_error(estimates)
        se, se_error = mean_with_error(errors)
        mse, mse_error = mean_with_error(squares)
        cp = _coverage(fits, truth, Z95)
        sd = mean_error * np.sqrt(used)
        errors_of = (mean_error, se_error, sd / np.sqrt(2 * (used - 1)), mse_error / (2 * np.sqrt(mse)))
        values = (mean, mean - truth, se, sd, np.sqrt(mse), cp, *errors_of, share_error(cp, used))
        measures = dict(zip(MEASURES, values, strict=True))
        measures["bias_mcse"] = np.where(np.isnan(truth), np.nan, mean_error)
        return measures | _further(fits, truth, measures)


def _coverage(fits: Reported, value: Floats, z: float) -> Floats:
    """Returns the share of intervals that hold the value. A method that gives only p-values has none."""
    lower, upper = fits.limits(z)
    covers = (lower <= value) & (value <= upper)
    return np.where(np.isnan(value) | np.isnan(lower).any(axis=0), np.nan, covers.mean(axis=0))


def _further(fits: Reported, truth: Floats, known: dict[str, Floats]) -> dict[str, Floats]:
    """Returns the measures that the paper's table lacks. `model_se` is the standard errors' root mean square."""
    estimates, errors = fits.estimate, fits.se
    used, nonzero = len(estimates), np.where(truth == 0, np.nan, truth)
    variance, variance_error = mean_with_error(np.square(errors))
    model_se = np.sqrt(variance)
    ratio = model_se / np.where(known["sd"] > 0, known["sd"], np.nan)
    ratio_error = ratio * np.sqrt(np.square(variance_error / (2 * variance)) + np.divide(1, 2 * (used - 1)))
    mean = known["mean"] if used > 1 else np.full(len(truth), np.nan)
    unbiased, rejection = _coverage(fits, mean, Z), fits.rejects().mean(axis=0)
    values = (
        np.median(estimates, axis=0),
        *(known["bias"] / nonzero, known["bias_mcse"] / np.abs(nonzero)),
        *(model_se, variance_error / (2 * model_se)),
        *(100 * (ratio - 1), 100 * ratio_error),
        *(unbiased, share_error(unbiased, used)),
        *(rejection, share_error(rejection, used)),
    )
    return dict(zip(FURTHER_MEASURES, values, strict=True))


def too_few(used: Any, failed: Any, most: Any) -> Any:
    """Returns whether a candidate's fits in a cell are too few to compare with others, of which one has `most`.

    Where under half converged, they describe the easy data sets. A handful of an import may be all that converged.
    """
    return (used < failed) | (used == 0) | (used < np.minimum(most / 2, _A_HANDFUL))


def precision_gain(estimates: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """Returns 100 (var(reference) / var(estimates) - 1) and its error, over the replicates that have both.

    The error is 200 ratio sqrt((1 - correlation^2) / (n - 1)).
    """
    both = ~np.isnan(estimates + reference)
    used = both.sum(axis=0)
    with np.errstate(all="ignore"):
        own, other = (
            np.where(both, each - np.where(both, each, 0).sum(axis=0) / used, 0) for each in (estimates, reference)
        )
        squares, of_other, products = ((a * b).sum(axis=0) for a, b in ((own, own), (other, other), (own, other)))
        ratio = np.where(squares > 0, of_other / squares, np.nan)
        unexplained = np.maximum(1 - products / squares * (products / of_other), 0)
        return 100 * (ratio - 1), 200 * ratio * np.sqrt(unexplained / (used - 1))


def mean_with_error(values: Floats) -> tuple[Floats, Floats]:
    """Returns the means down the first axis, and their Monte Carlo errors."""
    with warnings.catch_warnings(action="ignore"):  # NaN says it
        return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def wilson_interval(share: ArrayLike, used: ArrayLike) -> tuple[Floats, Floats]:
    """Returns Wilson's 95% interval for a share, which keeps a width where the share is 0 or 1."""
    share, pull = np.asarray(share, dtype=float), Z95**2 / np.where(used, used, np.nan)
    centre, reach = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)


def share_error(share: Floats | float, used: int) -> Floats:
    return np.sqrt(share * (1 - share) / max(used, 1))


def few_fits(table: pd.DataFrame, status: pd.DataFrame) -> pd.Series:
    """Returns a mark such as "only 1 of 20 fits" for each row, or "" where there are enough fits, or none."""
    most = (status["done"] + status["failed"]).groupby([status[name] for name in CELL]).transform("max")
    by_group = status.assign(used=status["done"], most=most).set_index(GROUP)[["used", "failed", "most"]]
    counts = table[GROUP].join(by_group, on=GROUP)
    if "parameter" in table:  # a user's method may report one in only some of its fits
        counts = counts.assign(used=table["used"], failed=table["failed"])
    rows = counts[too_few(counts["used"], counts["failed"], counts["most"]) & (counts["used"] > 0)]
    marks = [f"only {used:,.0f} of {most:,.0f} fits" for used, most in rows[["used", "most"]].to_numpy()]
    return pd.Series(marks, index=rows.index, dtype=object).reindex(table.index, fill_value="")


def with_marks(table: pd.DataFrame, status: pd.DataFrame) -> pd.DataFrame:
    """Adds the column `mark` of `few_fits` to the table, and puts the mark beside the candidate's name too."""
    pairs = zip(table["candidate"], marks := few_fits(table, status), strict=True)
    return table.assign(candidate=[f"{name} ({mark})" if mark else name for name, mark in pairs], mark=marks)
