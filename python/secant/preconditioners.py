"""The built-in preconditioners. These classes hold parameters only; the work is done in Rust."""

from dataclasses import dataclass
from typing import ClassVar

from secant._inputs import Problem
from secant._methods import BuiltIn, Preconditioner
from secant._types import Recipe

__all__ = ["Jacobi"]


class BuiltInPreconditioner(BuiltIn, Preconditioner):
    def _recipe(self, problem: Problem) -> Recipe:
        return (self.name,)


@dataclass(frozen=True)
class Jacobi(BuiltInPreconditioner):
    """The inverse of the diagonal."""

    name: ClassVar[str] = "jacobi"
