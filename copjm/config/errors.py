"""The measurement errors from which a study draws, where they are not the model's."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.values import NUMBER, Shorthand, to_word
from copjm.simulation.errors import MeasurementErrors


class TrueErrors(Block):
    """How the measurement errors depart from independent normal ones. Their mean stays 0, and their SD sigma."""

    t: Annotated[float, Field(gt=2, le=limits.DF), NUMBER] | None = Field(
        default=None, description="The degrees of freedom of t errors: above 2, so that they have an SD."
    )
    skew: Annotated[float, Field(ge=-limits.SKEW, le=limits.SKEW), NUMBER] | None = Field(
        default=None, description="The skewness of errors from a shifted gamma distribution."
    )
    serial: Annotated[float, Field(ge=0, lt=1), NUMBER] | None = Field(
        default=None, description="The correlation of a subject's errors at a gap of 1. At a gap d it is serial^d."
    )

    def distribution(self) -> MeasurementErrors:
        return MeasurementErrors(self.t, self.skew or 0.0, self.serial or 0.0)

    def _problems(self) -> Iterator[Problem]:
        if self.t and self.skew:
            yield Problem((), "give t or skew, not both. Either can go with serial.")


def _normal(word: object) -> dict[str, object]:
    to_word(word, ("normal",), "a block such as {t: 4}, {skew: 1} or {serial: 0.5}")
    return {}


Errors = Annotated[TrueErrors, Shorthand(_normal, lambda _: {"const": "normal"})]
