"""Warns where a model's hazard is needed at times of which the data say nothing."""

from collections.abc import Iterator

from copjm.config.models import Model
from copjm.model.matrices import Matrices

_UNSEEN_SHARE = 0.1  # of the time from 0 to the largest follow-up


def extrapolations(model: Model, matrices: Matrices) -> Iterator[str]:
    if (
        not model.request.causes[0].conditional
        and (first := matrices.entry_times.min()) > _UNSEEN_SHARE * matrices.end.max()
    ):
        yield (
            f"Nobody enters before {first:g}, but marginal truncation needs the hazard and the marker's path from "
            "time 0. The fit rests on their forms there, and can be slow or fail. Set `model.truncation: conditional`, "
            "or count time from the earliest entry."
        )
