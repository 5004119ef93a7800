"""A study's AIC and BIC, and how often each candidate has the lowest."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from copjm.estimation.candidates import Model
from copjm.estimation.request import CauseRequest
from copjm.model.parameters import Role, qualified
from copjm.report.grouping import pooled, responses_of
from copjm.report.measures import Columns
from copjm.report.measures.performance import mean_with_error, too_few
from copjm.study.results import fits_of_cause

_COMPARISONS = ("aic_delta", "bic_delta", "aic_wins", "bic_wins")
TIE = 0.01  # in AIC and BIC. Fits of one model, written in two ways, differ by up to about 0.001.


class Scores(NamedTuple):
    """Holds the criteria of one candidate's converged fits in one cell."""

    means: Columns
    settings: Columns  # the columns after those of the comparison
    events: tuple[str, ...]
    markers: frozenset[str]  # as modelled, such as log(y)
    fits: pa.Table

    @classmethod
    def of(cls, keys: Columns, counts: Columns, rows: pa.Table, model: Model) -> "Scores":
        means: Columns = {name: [_mean(rows, name)] for name in ("parameters", "loglik", "aic", "bic")}
        own = {cause: _smoothing(fits, model, each) for cause, each, fits in of_each_cause(rows, model)}
        first, *others = own.values()
        whole = dict.fromkeys(first, np.nan) if others else first
        means |= {"tau_df": whole["tau_df"], "aic_mcse": float(mean_with_error(rows["aic"].to_numpy())[1])}
        named = {qualified(cause, name): value for cause, each in own.items() if cause for name, value in each.items()}
        means = keys | means | {"baseline_df": whole["baseline_df"]} | counts
        fits = rows.select(["replicate", "aic", "bic"])
        return cls(means, {"prior_sd": whole["prior_sd"]} | named, model.events, responses_of(model.design), fits)


def of_each_cause(rows: pa.Table, model: Model) -> Iterator[tuple[str, CauseRequest, pa.Table]]:
    """Yields each cause's name in the tables, what was asked for it, and its part of the fits."""
    for place, request in enumerate(model.request.causes):
        yield request.name or pooled(model.events), request, fits_of_cause(rows, model, place)


def compared(in_cell: list[Scores], with_causes: bool, most: int) -> list[Columns]:
    """Returns the rows of `criteria`. Only candidates with the same events and marker's scale are compared.

    `most` is the largest number of results that a candidate has in the cell.
    """
    wins: dict[int, Columns] = {}
    for response in {(each.events, each.markers) for each in in_cell}:
        alike = {place: each for place, each in enumerate(in_cell) if (each.events, each.markers) == response}
        unopposed = len(alike) == 1 < len(in_cell)  # to win every time would then read as beating the others
        entered = [
            each.fits.slice(0, 0) if unopposed or too_few(len(each.fits), each.means["failed"], most) else each.fits
            for each in alike.values()
        ]
        wins |= zip(alike, _wins(entered), strict=True)
    return [
        each.means | wins[place] | ({"events": pooled(each.events)} if with_causes else {}) | each.settings
        for place, each in enumerate(in_cell)
    ]


def _mean(rows: pa.Table, name: str) -> float:
    return float(mean_with_error(rows[name].to_numpy())[0])


def _smoothing(rows: pa.Table, model: Model, request: CauseRequest) -> dict[str, float]:
    """Returns the effective df of one cause's tau and baseline where they are restrained, and its prior's SD."""
    baseline_df = np.nan if request.baseline.penalty is None else _baseline_df(rows, model)
    restrained = request.penalty is not None or request.prior_sd is not None
    tau_df = _mean(rows, "tau_df") if restrained else np.nan
    return {"tau_df": tau_df, "baseline_df": baseline_df, "prior_sd": request.prior_sd or np.nan}


def _baseline_df(rows: pa.Table, model: Model) -> float:
    """Returns the baseline's effective df. With one cause it is not stored, but is what the other blocks leave."""
    if "baseline_df" in rows.column_names:
        return _mean(rows, "baseline_df")
    sizes = Counter(each.role for each in model.parameters)
    of_tau = float(mean_with_error(np.nan_to_num(rows["tau_df"].to_numpy(), nan=sizes[Role.TAU]))[0])
    return _mean(rows, "parameters") - of_tau - (sizes.total() - sizes[Role.TAU] - sizes[Role.BASELINE])


def _wins(scores: list[pa.Table]) -> list[Columns]:
    """Compares the candidates on the replicates in which all converged, leaving out any that has no fits.

    A criterion varies far more between data sets than between models, so means over different ones would mislead.
    Fits that agree in both criteria, as those of one model do, share a win.
    """
    entrants = {k: rows for k, rows in enumerate(scores) if len(rows)}
    replicates = {k: rows["replicate"].to_numpy() for k, rows in entrants.items()}
    common = reduce(np.intersect1d, replicates.values()) if entrants else np.zeros(0)
    wins: list[Columns] = [dict.fromkeys(_COMPARISONS, np.nan) | {"compared": 0} for _ in scores]
    if not len(common):
        return wins
    shared = [rows.filter(np.isin(replicates[k], common)) for k, rows in entrants.items()]
    both = np.array([[rows[name].to_numpy() for rows in shared] for name in ("aic", "bic")])
    for name, values in zip(("aic", "bic"), both, strict=True):
        best = both[:, values.argmin(axis=0), np.arange(len(common))]
        lowest = (np.abs(both - best[:, None]) <= TIE).all(axis=0)
        counts, means = (lowest / lowest.sum(axis=0)).sum(axis=1), values.mean(axis=1)
        for k, count, delta in zip(entrants, counts, means - means.min(), strict=True):
            wins[k] |= {f"{name}_delta": delta, f"{name}_wins": count / len(common), "compared": len(common)}
    return wins
