"""The `fit:` and `select:` blocks."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from copjm.config import limits
from copjm.config.base import Block
from copjm.config.candidates import Family
from copjm.config.submodels import Associations, HazardSettings
from copjm.config.values import WHOLE, Basis, Choices, DegreesOfFreedom, Pieces, Positive, Rotation, to_positive_or_word
from copjm.model.copulas import FAMILIES


def _to_time_limit(value: object) -> float | str:
    return to_positive_or_word(value, ("none",), "a number of seconds")


class FitSettings(Block):
    """How every candidate is fitted."""

    nodes: Annotated[int, Field(ge=limits.MIN_NODES, le=limits.NODES), WHOLE] | None = Field(
        default=None,
        description="Fixes the quadrature nodes for each random effect. By default, chosen by their estimated error.",
    )
    standard_errors: Literal["information", "sandwich"] = Field(
        default="information", description="From the observed information, or robust to a wrong model."
    )
    time_limit: Annotated[Positive | Literal["none"], BeforeValidator(_to_time_limit)] = Field(
        default=600.0,
        description="The seconds that your own method may take on one data set. With none, it has no process of its "
        "own either, so a crash ends the run.",
    )


class SelectSettings(Block):
    """What `copjm select` searches."""

    criterion: Literal["aic", "bic"] = Field(default="aic", description="The criterion that ranks the models.")
    mean_basis: Choices[Basis] = Field(
        default=(4, 5, 6, 7, 8),
        description="Numbers of basis functions of mu(t), with the intercept: 6 is bs(time, df=5).",
    )
    tau_basis: Choices[Basis] = Field(default=(1, 4, 5, 6, 7, 8), description="Numbers of basis functions of tau(t).")
    pieces: Choices[Pieces] = Field(default=(1, 2, 3, 4, 5, 6, 7, 8), description="Numbers of hazard pieces.")
    families: Choices[Family] = Field(default=tuple(FAMILIES), description="Copula families.")
    df: Choices[DegreesOfFreedom] = Field(
        default=(3.0, 4.0, 6.0, 10.0, 18.0, 30.0), description="Degrees of freedom of the t copula."
    )
    knots: Literal["quantile", "equal"] = Field(default="quantile", description="Where the knots of tau(t) go.")
    rotations: Choices[Rotation] = Field(default=(0,), description="Rotations of the families that they change.")
    associations: Choices[Associations] | None = Field(
        default=None, description="Associations, each a name or a list of names. By default, the model's own."
    )

    def hazards(self, written: HazardSettings) -> tuple[list[HazardSettings], list[str]]:
        """The baselines to search, given the model's own, and a note if that one is kept."""
        if "pieces" not in self.model_fields_set:
            if written.cuts is not None:
                return [written], ["The hazard's cuts are kept as written. To search equal pieces, set select.pieces."]
            if written.form == "auto":
                return [written], ["The hazard is the default. To search constant pieces instead, set select.pieces."]
            if written.form != "piecewise":
                kept = f"The hazard is kept as written (form: {written.form})."
                return [written], [f"{kept} To search constant pieces in its place, set select.pieces."]
        knots = written.knots if isinstance(written.knots, str) else "quantile"
        return [HazardSettings(pieces=pieces, knots=knots, strata=written.strata) for pieces in self.pieces], []
