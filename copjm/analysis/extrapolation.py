"""Warns where a model's hazard is needed at times of which the data say nothing."""

from collections.abc import Iterator

from copjm.config.models import Model
from copjm.data.formulas.competing import AnyDesign
from copjm.model.matrices import Matrices

_NOTABLE_SHARE = 0.01  # of the follow-up
_UNSEEN_SHARE = 0.1  # of the time from 0 to the largest follow-up


def extrapolations(model: Model, matrices: Matrices) -> Iterator[str]:
    yield from _held_mean(model.design, matrices)
    if (
        not model.request.causes[0].conditional
        and (first := matrices.entry_times.min()) > _UNSEEN_SHARE * matrices.end.max()
    ):
        yield (
            f"Nobody enters before {first:g}, but marginal truncation needs the hazard and the marker's path from "
            "time 0. The fit rests on their forms there, and can be slow or fail. Set `model.truncation: conditional`, "
            "or count time from the earliest entry."
        )


def _held_mean(design: AnyDesign, matrices: Matrices) -> Iterator[str]:
    if not any(each.mean for each in matrices.causes) or (span := design.spline_range) is None:
        return
    entry, end = matrices.entry_times, matrices.end
    outside = 1 - (end.clip(*span) - entry.clip(*span)).sum() / ((end - entry).sum() or 1.0)
    if outside > _NOTABLE_SHARE:
        yield (
            f"{outside:.0%} of the follow-up is outside {span[0]:g} to {span[1]:g}, where a spline in time is held "
            "constant, so the hazard sees a marker with no slope there. R extrapolates. To let it run on, give "
            f"Boundary.knots=c({min(span[0], entry.min()):g}, {max(span[1], end.max()):.6g})."
        )
