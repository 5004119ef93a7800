"""Performance measures and their Monte Carlo standard errors (Morris, White and Crowther 2019, table 6)."""

import warnings

import numpy as np

from copjm.model.arrays import Floats

Z95 = 1.96  # as in the paper
MEASURES = ("mean", "bias", "se", "sd", "rmse", "cp", "bias_mcse", "se_mcse", "sd_mcse", "rmse_mcse", "cp_mcse")


def performance(estimates: Floats, errors: Floats, truth: Floats) -> dict[str, Floats]:
    """For each column of (replicates, parameters). A measure is NaN without a truth, or with too few replicates."""
    used = len(estimates)
    if used == 0:
        return dict.fromkeys(MEASURES, np.full(len(truth), np.nan))
    squares = np.square(estimates - truth)
    mean, mean_error = mean_with_error(estimates)
    se, se_error = mean_with_error(errors)
    mse, mse_error = mean_with_error(squares)
    cp = np.where(np.isnan(truth), np.nan, (np.abs(estimates - truth) <= Z95 * errors).mean(axis=0))
    sd = mean_error * np.sqrt(used)
    with np.errstate(all="ignore"):
        errors_of = (mean_error, se_error, sd / np.sqrt(2 * (used - 1)), mse_error / (2 * np.sqrt(mse)))
    values = (mean, mean - truth, se, sd, np.sqrt(mse), cp, *errors_of, share_error(cp, used))
    measures = dict(zip(MEASURES, values, strict=True))
    measures["bias_mcse"] = np.where(np.isnan(truth), np.nan, mean_error)
    return measures


def mean_with_error(values: Floats) -> tuple[Floats, Floats]:
    """Down the first axis."""
    with warnings.catch_warnings(action="ignore"):  # NaN says it
        return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def share_error(share: Floats | float, used: int) -> Floats:
    return np.sqrt(share * (1 - share) / max(used, 1))
