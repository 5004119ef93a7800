"""What a search is asked, and which candidates can answer."""

from dataclasses import dataclass

from copjm.config.models import Model


@dataclass(frozen=True)
class Question:
    """It has a parameter, or else a test of tau(t) = 0."""

    target: float
    parameter: str | None
    test: str | None
    cause: str | None  # whose tau is tested; by default, all at once
    mcse: float
    most_subjects: int

    @property
    def tested(self) -> str:
        if self.parameter:
            return f"{self.parameter} = 0"
        return f"tau(t) = 0{f' for {self.cause}' if self.cause else ''} ({self.test})"

    def causes_in(self, model: Model) -> list[int]:
        """The positions of those whose tau is tested."""
        return [k for k, each in enumerate(model.request.causes) if each.tau and self.cause in (None, each.cause)]

    def suits(self, model: Model) -> bool:
        """Only the results of a user's method tell what it reports."""
        if self.parameter:
            return model.is_users or any(each.name == self.parameter for each in model.parameters)
        tested = [model.request.causes[k] for k in self.causes_in(model)]
        nested = self.test == "wald" or all(each.copula.family.independent_at_zero for each in tested)
        return bool(tested) and nested and all(each.penalty is None for each in tested)
