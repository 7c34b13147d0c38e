"""What the drivers and the compilers must know of a method, declared once by each."""

import enum
from typing import NamedTuple


class Algebra(enum.Enum):
    """What a method's steps are computed with."""

    DENSE = enum.auto()
    SPARSE = enum.auto()  # the method then finds `form.sparse`
    MATRIX_FREE = enum.auto()
    SAMPLES = enum.auto()  # a simplex or a bundle


class Traits(NamedTuple):
    """Attributes:
    derivatives: "exact", "forward" or "central", or None for a method that takes none.
    algebra: Which also decides the verdict's evidence, and how a solution is differentiated.
    numbers: About how many one solve holds, if the problem's shape does not tell.
    resumes: Whether it is a long second stage, whose start has been reported already.
    """

    derivatives: str | None
    algebra: Algebra
    numbers: int | None = None
    resumes: bool = False


class Declared:
    """Anything with traits."""

    @property
    def _traits(self) -> Traits:
        raise NotImplementedError
