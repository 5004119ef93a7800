"""What every block of a config shares: it is frozen, closed to unknown keys, and names all of its problems."""

from collections.abc import Iterator
from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, model_validator

Keys = tuple[str | int, ...]


class Problem(NamedTuple):
    """What is wrong, and the keys that lead to it."""

    keys: Keys
    message: str


class InvalidBlock(ValueError):
    """Carries several problems through pydantic, which takes one exception from a validator."""

    def __init__(self, problems: list[Problem]) -> None:
        super().__init__("; ".join(f"{'.'.join(map(str, keys))}: {text}" if keys else text for keys, text in problems))
        self.problems = problems


class Block(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def _problems(self) -> Iterator[Problem]:
        """Conflicts between keys that are each valid alone."""
        yield from ()

    @model_validator(mode="after")
    def _refuse_problems(self) -> Self:
        if problems := list(self._problems()):
            raise InvalidBlock(problems)
        return self

    def _given(self, *keys: str) -> dict[str, object]:
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
