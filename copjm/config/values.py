"""The blocks that a config is made of, and the kinds of value that their keys take.

A YAML file's values arrive as the text that was typed. The key's type decides what that text means, so that `007` is
seven as a seed and stays `007` as a name.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from copjm.config import limits
from copjm.model.copulas import ROTATIONS
from copjm.model.tau import SMALLEST_CUBIC
from copjm.wording import show

Keys = tuple[str | int, ...]
Scalar = str | int | float
Item = TypeVar("Item")
_MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
_INTEGER = re.compile(r"[+-]?\d{1,30}")
_GROUPED_BY_POINT = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_WITH_COMMA = re.compile(r"[+-]?\d[\d.]*(,\d+)+")


class Problem(NamedTuple):
    """A mistake in a config, with the keys that lead to it."""

    keys: Keys
    message: str


class InvalidBlock(ValueError):
    """Carries several problems through pydantic, which takes one exception from a validator."""

    def __init__(self, problems: list[Problem]) -> None:
        super().__init__("; ".join(f"{'.'.join(map(str, keys))}: {text}" if keys else text for keys, text in problems))
        self.problems = problems


class Block(BaseModel):
    """A block of keys, which is frozen, refuses unknown keys, and names all of its problems at once."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def _problems(self) -> Iterator[Problem]:
        """Yields the conflicts between keys that are each valid alone."""
        yield from ()

    @model_validator(mode="after")
    def _refuse_problems(self) -> Self:
        if problems := list(self._problems()):
            raise InvalidBlock(problems)
        return self

    def given(self, *keys: str) -> dict[str, Any]:
        """Returns the values of those of the keys, by default all, that have one."""
        return {key: getattr(self, key) for key in keys or type(self).model_fields if getattr(self, key) is not None}

    def updated(self, changes: "Block | None") -> Self:
        """Returns the block with the keys that `changes` gives."""
        return self.model_copy(update=changes.given()) if changes else self


def optional(description: str) -> Any:
    """Declares a key that may be left out, with the description that editors show for it."""
    return Field(default=None, description=description)


def to_number(value: object) -> float:
    """Returns a finite number, from a number or its text."""
    if isinstance(value, bool) or not isinstance(value, Scalar):
        raise ValueError(f"must be a number, not {show(value)}.")
    try:
        number = float(value.translate(_MINUS_SIGNS) if isinstance(value, str) else value)
    except OverflowError:
        raise ValueError("is too large.") from None
    except ValueError:
        advice = " Write a decimal point, and no thousands separator." if _WITH_COMMA.fullmatch(str(value)) else ""
        raise ValueError(f"must be a number, not {show(value)}.{advice}") from None
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {show(value)}.")
    return number


def to_whole(value: object) -> int:
    number = to_number(value)
    if _INTEGER.fullmatch(str(value)):
        return int(str(value))  # a float would round a long seed
    if not number.is_integer() or _GROUPED_BY_POINT.fullmatch(str(value)):
        raise ValueError(f"must be a whole number in plain digits, not {show(value)}.")
    return int(number)


def _to_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, Scalar):
        raise ValueError(f"must be a name, not {show(value)}.")
    name = str(value)
    if not name.strip() or not name.isprintable() or len(name) > limits.NAME_LENGTH:
        raise ValueError(f"a name must have 1 to {limits.NAME_LENGTH} printable characters, unlike {show(name)}.")
    return name


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    for earlier, later in pairwise(values):
        if later <= earlier:
            raise ValueError(f"must increase, but {later:g} follows {earlier:g}.")
    return values


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    for value, count in Counter(values).items():
        if count > 1:
            shown = f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else value
            raise ValueError(f"lists {shown} more than once.")
    return values


def pair_of(meaning: str) -> BeforeValidator:
    """Asks for two numbers in the user's terms, such as `[mean, sd]`."""

    def check(value: object) -> object:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError(f"must be two numbers, {meaning}.")
        return value

    return BeforeValidator(check)


def requiring(kinds: type | UnionType, advice: str) -> BeforeValidator:
    """Refuses a value of another kind with advice of its own, where the usual message would not help."""

    def check(value: object) -> object:
        if not isinstance(value, kinds):
            raise ValueError(advice)
        return value

    return BeforeValidator(check)


def knot_problems(knots: tuple[float, ...], basis: int, span: tuple[float, float] | None) -> Iterator[Problem]:
    """Yields what is wrong with the interior knots of a cubic spline with `basis` functions."""
    if len(knots) != (needed := max(basis - SMALLEST_CUBIC, 0)):
        yield Problem(("knots",), f"{basis} basis functions take {needed} interior knots, not {len(knots)}.")
    if span and not all(span[0] < knot < span[1] for knot in knots):
        yield Problem(("knots",), f"must lie strictly inside the spline's range, {span[0]:g} to {span[1]:g}.")


@dataclass(frozen=True)
class Shorthand:
    """Lets a bare value stand for a list or block, in validation and in the JSON Schema alike."""

    expand: Callable[[Any], object]
    bare_schema: Callable[[dict[str, Any]], dict[str, Any]]
    bare: UnionType = Scalar

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        def expand_bare(value: object) -> object:
            return self.expand(value) if isinstance(value, self.bare) else value

        return core_schema.no_info_before_validator_function(expand_bare, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        full = handler(schema)
        return {"anyOf": [full, self.bare_schema(full)]}


NUMBER = BeforeValidator(to_number)
WHOLE = BeforeValidator(to_whole)
INCREASING = AfterValidator(_increasing)
DISTINCT = AfterValidator(_distinct)
ONE_OR_MORE = Shorthand(lambda item: [item], lambda schema: schema["items"], Scalar | dict)

Number = Annotated[float, NUMBER]
Positive = Annotated[float, Field(gt=0), NUMBER]
NonNegative = Annotated[float, Field(ge=0), NUMBER]
Share = Annotated[float, Field(ge=0, le=1), NUMBER]
Name = Annotated[str, BeforeValidator(_to_name), WithJsonSchema({"type": ["string", "number"]})]
Seed = Annotated[int, Field(ge=0, le=limits.SEED), WHOLE]
Subjects = Annotated[int, Field(ge=1, le=limits.SUBJECTS), WHOLE]
Replicates = Annotated[int, Field(ge=1, le=limits.REPLICATES), WHOLE]
Basis = Annotated[int, Field(ge=1, le=limits.BASIS), WHOLE]
Pieces = Annotated[int, Field(ge=1, le=limits.HAZARD_PIECES), WHOLE]
DegreesOfFreedom = Annotated[float, Field(ge=limits.MIN_DF, le=limits.DF), NUMBER]
Interval = Annotated[tuple[Number, Number], pair_of("[low, high]"), INCREASING]
Cuts = Annotated[tuple[Positive, ...], Field(max_length=limits.HAZARD_PIECES - 1), INCREASING]
Knots = Annotated[tuple[Number, ...], Field(max_length=limits.BASIS), INCREASING]


def _to_rotation(value: object) -> int:
    if (degrees := to_number(value)) not in ROTATIONS:
        raise ValueError(f"must be 0, 90, 180 or 270, not {show(value)}.")
    return int(degrees)


KnotRule = Literal["equal", "quantile"] | Knots
PenaltyWeight = Literal["auto"] | Positive
Rotation = Annotated[Literal[0, 90, 180, 270], BeforeValidator(_to_rotation)]
Choices = Annotated[tuple[Item, ...], Field(min_length=1), DISTINCT, ONE_OR_MORE]
