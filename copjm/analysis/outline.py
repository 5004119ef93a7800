"""Describes how a real data set was collected, in the terms in which a study draws one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copjm.config import limits
from copjm.config.formulas.expressions import columns_of, is_call, walk
from copjm.data.cohort import Cohort, Column, CovariateHistory, Factor
from copjm.data.formulas.design import Design
from copjm.data.formulas.matrix import as_factor
from copjm.data.formulas.submodels import CauseDesign
from copjm.model.arrays import Floats
from copjm.model.spec import CauseSpec, ModelSpec

_NOT_DEFINED_EVERYWHERE = ("log", "log2", "log10", "log1p", "sqrt", "^", "/")
_WIDEST_JITTER = 0.45  # of the smallest gap, which keeps the visits in order


@dataclass(frozen=True)
class ObservedDesign:
    """The blocks are written as a config's `simulation` has them. They hold summaries, and no subject's values."""

    covariates: dict[str, dict[str, Any]]
    varying: list[str]  # covariates that change with time but have no history, described at the first visit
    visits: dict[str, Any]
    censoring: dict[str, float]
    events: list[int]  # behind each parameter of the baseline hazard, in the stratum that has the fewest
    entry: dict[str, Any] | None = None
    cause_events: list[list[int]] | None = None  # `events` for each of several causes

    def events_of(self, cause: int) -> list[int]:
        return self.cause_events[cause] if self.cause_events else self.events

    @classmethod
    def of(cls, design: Design, cohort: Cohort, spec: ModelSpec) -> "ObservedDesign":
        """Describes the data of a model with one marker."""
        (marker,), covariates = design.markers, dict[str, dict[str, Any]]()
        cohort = cohort.of_marker(marker.name)
        for k in range(len(design.causes)):
            for name, distribution in _covariates(design.for_cause(k), cohort).items():
                covariates[name] = min(covariates.get(name, distribution), distribution, key=_generality)
        events = [_events(own, cohort, each) for own, each in zip(design.causes, spec.causes, strict=True)]
        recorded, entry = cohort.history.columns if cohort.history else {}, cohort.entry_times
        return cls(
            covariates=covariates,
            varying=[name for name in covariates if name not in cohort.baseline and name not in recorded],
            visits=_visits(cohort, entry),
            censoring=_censoring(cohort, entry),
            events=events[0] if len(events) == 1 else [],
            entry=_entry(entry) if entry.any() else None,
            cause_events=None if len(events) == 1 else events,
        )


def _covariates(design: Design, cohort: Cohort) -> dict[str, dict[str, Any]]:
    (marker,), (cause,) = design.markers, design.causes
    names = [name for name in dict.fromkeys((*marker.fixed_columns, *cause.hazard_columns)) if name != design.time]
    first, strata = np.unique(cohort.subject, return_index=True)[1], cause.formulas.strata
    recorded = cohort.history.columns if cohort.history else {}
    columns = {name: column[first] for name, column in cohort.visits.items()} | recorded | cohort.baseline
    columns |= {name: _as_factor(columns[name], levels) for name, levels in design.code_levels.items()}
    if strata is not None and strata not in names:
        names.append(strata)
        columns[strata] = as_factor(columns[strata])
    bounded = _inside_partial_functions(design)
    covariates = {name: _distribution(columns[name], name in bounded) for name in names}
    for name in covariates.keys() & recorded:
        assert cohort.history is not None
        covariates[name]["changes"] = _changes(columns[name], cohort.history, len(cohort.time) - len(first))
    return covariates


def _events(design: CauseDesign, cohort: Cohort, spec: CauseSpec) -> list[int]:
    stratum, event = design.stratum(cohort), cohort.counting(spec.name).event
    events = [event] if stratum is None else [event & (stratum == k) for k in np.unique(stratum)]
    return np.min([spec.baseline.events(cohort.end, each) for each in events], axis=0).tolist()


def _generality(distribution: dict[str, Any]) -> int:
    """Ranks the distributions, since one cause's formula may need categories or bounds that another's does not."""
    return 0 if "categorical" in distribution else 2 if "normal" in distribution else 1


def _as_factor(codes: Column, levels: tuple[str, ...]) -> Factor:
    assert not isinstance(codes, Factor)
    return Factor(np.argmax(codes[:, None] == np.array(levels, dtype=float), axis=1), levels)


def _inside_partial_functions(design: Design) -> set[str]:
    trees = (each.tree for formula in design.formulas.parsed if formula.kind != "random" for each in formula.used)
    calls = (node for tree in trees for node in walk(tree) if is_call(node, *_NOT_DEFINED_EVERYWHERE))
    return {name for call in calls for name in columns_of(call)}


def _distribution(column: Column, bounded: bool) -> dict[str, Any]:
    if isinstance(column, Factor):
        # A level that only later visits have still needs a chance, or its coefficient would be lost.
        counts = np.maximum(np.bincount(column.codes, minlength=len(column.levels)), 1)
        shares = [_rounded(count / counts.sum()) for count in counts]
        shares[counts.argmax()] = round(shares[counts.argmax()] + 1 - sum(shares), 12)
        return {"categorical": dict(zip(column.levels, shares, strict=True))}
    mean, sd = float(column.mean()), float(column.std())
    if np.isin(column, (0, 1)).all():
        return {"bernoulli": _rounded(np.clip(column.sum(), 0.5, len(column) - 0.5) / len(column), 7)}
    if bounded:  # a normal draw could be one at which the formula is undefined
        reach = min(np.sqrt(3) * sd, mean - column.min(), column.max() - mean)
        return {"uniform": [_rounded(mean - reach, 6), _rounded(mean + reach, 6)]}
    return {"normal": [_rounded(mean, 6), _rounded(sd)]}


def _changes(column: Column, history: CovariateHistory, later_visits: int) -> float:
    """Returns the chance of a fresh draw that gives as many changes as the data have. A draw may repeat the value."""
    values = column.codes if isinstance(column, Factor) else column
    changes = np.count_nonzero((values[1:] != values[:-1]) & (np.diff(history.subject) == 0))
    differs = 1 - np.square(np.unique(values, return_counts=True)[1] / len(values)).sum()
    return _rounded(min(changes / (max(later_visits, 1) * differs), 1.0)) if changes else 0.0


def _entry(entry: Floats) -> dict[str, Any]:
    late = entry[entry > 0]
    mean, reach = late.mean(), np.sqrt(3) * late.std()
    times = [_rounded(max(mean - reach, 0)), _rounded(min(mean + reach, late.max()))]
    return {"uniform": times, "late": _rounded(len(late) / len(entry))}


def _visits(cohort: Cohort, entry: Floats) -> dict[str, Any]:
    """Returns a schedule of visits like the cohort's.

    Visit k is planned when a subject still followed has had k - 1/2 visits on average, so dropout does not count.
    """
    times, ends = np.sort(cohort.time), np.sort(cohort.end)
    so_far = np.cumsum(1 / (np.searchsorted(np.sort(entry), times, side="right") - np.searchsorted(ends, times)))
    halves = np.arange(0.5, min(so_far[-1], limits.VISITS))
    planned = np.unique([_rounded(time) for time in times[np.searchsorted(so_far, halves)]] or [_rounded(times[0])])
    if len(planned) == 1:
        return {"at": planned.tolist()}
    return {"at": planned.tolist(), "jitter": _jitter(times, planned)}


def _jitter(times: Floats, planned: Floats) -> float:
    nearest = np.searchsorted((planned[:-1] + planned[1:]) / 2, times)
    misses = np.abs(times - planned[nearest])[nearest > 0]
    gap = np.diff(planned).min()
    width = 2 * np.median(misses) if len(misses) else 0.0  # half of all uniform moves are within half the width
    return _rounded(min(width, _WIDEST_JITTER * gap), 2)


def _censoring(cohort: Cohort, entry: Floats) -> dict[str, float]:
    end = float(cohort.end.max())
    early = ~cohort.event & (cohort.end < end)
    rate = _rounded(early.sum() / (cohort.end - entry).sum()) if early.any() else 0.0
    return {"rate": rate, "end": _rounded(end, 6)}


def _rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")
