"""The baseline hazard of a fit to a real data set: as a curve, and as parameters."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from copjm.analysis.fitted import FittedModel
from copjm.estimation.fit import LARGEST_LOG_RATE
from copjm.model.arrays import Floats
from copjm.model.parameters import Role
from copjm.report.causes import cause_column

_GRID_POINTS = 101


def baseline_times(fitted: FittedModel) -> Floats:
    """A grid from the first entry to the largest follow-up, with the ends of any cause's steps."""
    start, last = fitted.facts.first_entry or 0.0, fitted.facts.last_follow_up
    baselines = [each.baseline for each in fitted.fit.spec.causes]
    steps = [knot for each in baselines if each.stepwise for knot in each.knots if start < knot < last]
    grid = np.linspace(start, last, _GRID_POINTS)
    times = np.union1d(grid[~np.isclose(grid[:, None], steps, rtol=1e-12, atol=0).any(axis=1)], steps)
    return times[times > 0] if any(each.singular for each in baselines) else times


def baseline_curve(fitted: FittedModel, times: Floats) -> pd.DataFrame:
    """h0(t) of each cause and stratum, with a pointwise 95% band that is made on the log scale."""
    return pd.concat([_curve(each, times) for each in fitted.causes], ignore_index=True)


def _curve(fitted: FittedModel, times: Floats) -> pd.DataFrame:
    log, se = fitted.fit.log_baseline(times)
    log[np.abs(log) > LARGEST_LOG_RATE] = np.nan
    with np.errstate(over="ignore"):
        hazard, lower, upper = (np.exp(log + z * se).ravel() for z in ndtri([0.5, 0.025, 0.975]))
    strata = [stratum for stratum in fitted.design.only.strata or ("",) for _ in times]
    columns = {"stratum": strata, "time": np.tile(times, len(log)), "hazard": hazard, "lower": lower, "upper": upper}
    return pd.DataFrame({"candidate": fitted.name} | cause_column(fitted.cause) | columns)


def baseline_parameters(fitted: FittedModel) -> pd.DataFrame:
    """Of one cause. Every form has the same columns, so those of a piece are empty for the others."""
    fit, strata = fitted.fit, fitted.design.only.strata
    block = fit.blocks[Role.BASELINE]
    values, names = fit.estimates[block.in_values], [each.name for each in block.parameters]
    table = pd.concat([pd.DataFrame(fit.spec.only.baseline.table(own)) for own in np.split(values, len(strata) or 1)])
    keys = {"candidate": fitted.name, **cause_column(fitted.cause), "parameter": names}
    table = table.assign(**keys).reindex(columns=[*keys, "start", "stop", "rate"]).assign(estimate=values)
    return table.assign(stratum=np.repeat(strata, len(values) // len(strata))) if strata else table
