"""What models, requests, designs and matrices share, for one cause or for several.

Code that holds for any number of causes loops over `causes`, and code for one asks for the `only` one.
"""

from typing import NoReturn, Self


class OneCause:
    @property
    def causes(self) -> tuple[Self, ...]:
        return (self,)

    @property
    def only(self) -> Self:
        return self


class SeveralCauses:
    @property
    def only(self) -> NoReturn:
        raise TypeError("This needs one cause at a time.")


def qualified(cause: str, name: str) -> str:
    """The name of one cause's parameter or column, such as death.gamma. An event that has no name adds nothing."""
    return f"{cause}.{name}" if cause else name
