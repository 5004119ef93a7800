"""The built-in methods, by the names that a config gives them."""

from typing import NamedTuple

from copjm.model.parameters import Role


class Comparator(NamedTuple):
    description: str
    mixed: bool  # it fits the marker's linear mixed model
    cox: bool  # it fits a Cox model with the marker: the fitted one after a mixed model, and else the last observed

    @property
    def roles(self) -> tuple[Role, ...]:
        """Of the parameters that it estimates."""
        of_marker, of_hazard = (Role.MARKER, Role.COVARIANCE, Role.ERROR), (Role.COVARIATE, Role.ASSOCIATION)
        return of_marker * self.mixed + of_hazard * self.cox


COMPARATORS = {
    "mixed": Comparator("The linear mixed model alone, by maximum likelihood", mixed=True, cox=False),
    "locf": Comparator("A Cox model on the last observed marker, with Efron's ties", mixed=False, cox=True),
    "two-stage": Comparator(
        "A Cox model on the mixed model's fitted marker, from the visits so far. Its SEs take that marker as known",
        mixed=True,
        cox=True,
    ),
}
