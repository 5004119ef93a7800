"""Finds a group that the hazard's covariates mark off, and in which nobody has the event.

Take a direction d of the coefficients with w'd = 0 at every event, and w'd <= 0 for all who are at risk. Along it the
hazard of some falls to 0 and no event's changes, so the likelihood has no maximum. Newton's method cannot be left to
find that: with a small group the gain is soon too small to see.
"""

import numpy as np

from copjm.estimation.advice import Advice
from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.identification import hazard_rows
from copjm.estimation.qr import qr_factor, quick_inverse_factor
from copjm.model.arrays import Flags, Floats
from copjm.model.causes import qualified
from copjm.wording import counted, listed

_RANK, _ROUNDING = 1e-10, 1e-7


def group_without_events(advice: Advice) -> Failure | None:
    """Looks at one cause."""
    matrices = advice.matrices.only
    rows, subject, ends_in_event = hazard_rows(matrices)
    at_events, terms = rows[ends_in_event], len(matrices.w_names)
    if not terms or quick_inverse_factor(at_events.T @ at_events) is not None:
        return None
    rows = rows / np.abs(rows).max(axis=0, initial=1e-100)
    if (direction := _falling_direction(rows, rows[ends_in_event])) is None:
        return None
    marked = rows @ direction < -_ROUNDING
    names = [name for name, size in zip(matrices.w_names, direction[-terms:], strict=True) if abs(size) > _ROUNDING]
    if not names:  # a stratum has no events
        return None
    parameter = qualified(advice.request.only.cause, f"surv.{names[0]}")
    reason = (
        f"The estimate of {parameter} runs to infinity. {_group(rows[:, -terms:], marked, matrices.w_names, names)} "
        f"has no events among its {counted(len(np.unique(subject[marked])), 'subject')}: merge levels, or remove the "
        "term."
    )
    return advice.named(Failure(Status.BOUNDARY, Fault.RUNS_OFF, reason, parameter))


def _falling_direction(rows: Floats, at_events: Floats) -> Floats | None:
    from scipy.optimize import linprog  # late: few fits get this far, and it is slow to import

    _, sizes, axes = np.linalg.svd(qr_factor(at_events))
    if not len(free := axes[sizes <= _RANK * sizes[0]]):
        return None
    changes = np.unique((rows @ free.T).round(12), axis=0)
    found = linprog(changes.sum(axis=0), A_ub=changes, b_ub=np.zeros(len(changes)), bounds=(-1, 1))
    return found.x @ free if found.success and (changes @ found.x).min() < -_ROUNDING else None


def _group(w: Floats, marked: Flags, terms: tuple[str, ...], involved: list[str]) -> str:
    if not w[marked][:, [terms.index(name) for name in involved]].any():
        return f"The reference group, with 0 for {listed(involved)},"
    return f"The group that is marked by {listed(involved)}"
