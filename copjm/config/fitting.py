"""The `fit:`, `select:` and `prediction:` blocks: how candidates are fitted, searched and assessed."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WrapValidator

from copjm.config import limits
from copjm.config.candidates import Family
from copjm.config.model import Associations
from copjm.config.values import (
    DISTINCT,
    ONE_OR_MORE,
    WHOLE,
    Basis,
    Block,
    Choices,
    DegreesOfFreedom,
    NonNegative,
    Pieces,
    Positive,
    Replicates,
    Rotation,
    Seed,
    optional,
    to_number,
)
from copjm.errors import ConfigError
from copjm.model.copulas import FAMILIES
from copjm.wording import show

DATA_ONLY_KEYS = ("validation", "bootstrap", "seed")
STUDY_ONLY_KEYS = ("replicates", "parameters")
DEFAULT_FOLDS = 10  # with fewer subjects, each is a fold
_MOST_ASSESSED = 10_000_000  # subjects x landmarks x causes, in one data set


class FitSettings(Block):
    """How every candidate is fitted."""

    nodes: Annotated[int, Field(ge=limits.MIN_NODES, le=limits.NODES), WHOLE] | None = optional(
        "Fixes the quadrature nodes for each random effect. By default, chosen by their estimated error."
    )
    standard_errors: Literal["information", "sandwich"] = Field(
        default="information", description="From the observed information, or robust to a wrong model."
    )
    time_limit: Positive | Literal["none"] = Field(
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
    associations: Choices[Associations] | None = optional(
        "Associations, each a name or a list of names. By default, the model's own."
    )


class Folds(Block):
    """Cross-validation over groups of subjects."""

    folds: Annotated[int, Field(ge=2, le=limits.FOLDS), WHOLE] = Field(description="The number of groups.")


NextVisitSetting = Literal["never", "expected"] | float


def to_next_visit(value: Any) -> NextVisitSetting:
    """Checks `next_visit`, which is an argument of the functions that predict as well as a key."""
    if str(value) in ("never", "expected"):
        return value
    with suppress(ValueError):
        if (gap := to_number(str(value))) > 0:
            return gap
    raise ValueError(f"must be never, expected or a gap above 0, not {show(value)}.")


_NextVisit = Annotated[Literal["never", "expected"] | Positive, BeforeValidator(to_next_visit)]
Validation = Literal["apparent", "leave-one-out"] | Folds
Landmarks = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=limits.LANDMARKS), DISTINCT, ONE_OR_MORE]


class PredictionFormula(Block):
    """How a prediction is computed. Alone, it sets the defaults of `copjm predict`, with no accuracy to measure."""

    method: Literal["first-order", "exact"] = Field(
        default="exact", description="Integrate over the random effects, or predict at their posterior mode."
    )
    next_visit: _NextVisit = Field(
        default="expected",
        description="When the last visit's copula ends: as expected from the visits, after this planned gap, or never.",
    )


class Prediction(PredictionFormula):
    """Dynamic predictions of survival, measured by AUC and prediction error."""

    landmarks: Landmarks = Field(description="The times from which to predict.")
    window: Positive = Field(description="How far past each landmark to predict.")
    weights: Literal["model", "ipcw"] = Field(
        default="ipcw", description="Weigh censored subjects by inverse probability of censoring, or by the model."
    )
    validation: Choices[Validation] = Field(
        default=(Folds(folds=DEFAULT_FOLDS), "apparent"),
        description="Data only: which subjects the model that predicts a subject is fitted to.",
    )
    bootstrap: Annotated[int, Field(ge=0, le=limits.BOOTSTRAP), WHOLE] = Field(
        default=1000, description="Data only: resamples for the intervals of AUC and prediction error; 0 for none."
    )
    seed: Seed = Field(default=1, description="Data only: the seed of the folds and the resamples.")
    replicates: Replicates = Field(default=100, description="Study only: the number of fresh test data sets a cell.")
    parameters: Literal["own", "mean"] = Field(
        default="own", description="Study only: predict with each replicate's own fit, or with the mean estimates."
    )

    def require_room(self, subjects: int, causes: int) -> None:
        if (count := subjects * len(self.landmarks) * causes) > _MOST_ASSESSED:
            raise ConfigError(
                f"prediction.landmarks: {len(self.landmarks):,} landmarks for {subjects:,} subjects make {count:,} "
                f"predictions, and the limit is {_MOST_ASSESSED:,}. Give fewer landmarks."
            )

    def stored_under(self) -> dict[str, object]:
        """Returns what next_visit adds to the key of stored predictions."""
        return {} if self.next_visit == "never" else {"next_visit": self.next_visit}


def _to_block(value: object, _: object) -> object:
    if isinstance(value, PredictionFormula):
        return value
    alone = isinstance(value, dict) and set(value) <= set(PredictionFormula.model_fields)
    return (PredictionFormula if alone else Prediction).model_validate(value)


PredictionBlock = Annotated[Prediction | PredictionFormula, WrapValidator(_to_block)]
