"""The built-in preconditioners. These classes hold parameters only; the work is done in Rust."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

from secant._input.matrices import Form, converted, operand
from secant._input.near_null_space import given_modes
from secant._input.scalars import tolerance, whole_number
from secant._native import NearNullSpace, PreconditionerRecipe
from secant._plugins.base import BuiltIn, Preconditioner
from secant._plugins.built import Built
from secant._types import MatrixLike

__all__ = ["Cholesky", "IChol", "Jacobi", "Multigrid", "Nystrom"]


class _Buildable(Preconditioner):
    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        """`near_null_space` come from the solve's `coordinates`."""
        raise NotImplementedError

    def build(self, A: MatrixLike, coordinates: Any = None) -> Built:
        """`M` as a `LinearOperator`, as SciPy's `lobpcg` and `minres` take. Printed, a multigrid shows its levels."""
        return Built(self, A, coordinates)


class BuiltInPreconditioner(BuiltIn, _Buildable):
    pass


@dataclass(frozen=True)
class Jacobi(BuiltInPreconditioner):
    """The inverse of the diagonal."""

    name: ClassVar[str] = "jacobi"

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        return PreconditionerRecipe.jacobi()


@dataclass(frozen=True)
class IChol(BuiltInPreconditioner):
    """Incomplete Cholesky without fill. Where it breaks down, a multiple of the diagonal is added.

    `shift` is the first multiple to try.
    """

    name: ClassVar[str] = "ichol"
    shift: float = 0.0

    def __post_init__(self) -> None:
        tolerance(self.shift, "shift")

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        return PreconditionerRecipe.ichol(float(self.shift))


@dataclass(frozen=True, eq=False)
class Cholesky(BuiltInPreconditioner):
    """The Cholesky factorisation of `A`, or of another matrix `B` such as the previous Hessian."""

    name: ClassVar[str] = "cholesky"
    B: MatrixLike = field(default=None, repr=False)

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        if self.B is None:
            return PreconditionerRecipe.cholesky(None)
        B = operand(self.B, "B")
        if not B.stored:
            raise ValueError("Cholesky(B) needs the entries of B, which an operator does not show")
        return PreconditionerRecipe.cholesky(converted(B, form, True)[0])


@dataclass(frozen=True)
class Nystrom(BuiltInPreconditioner):
    """A randomised sketch of the largest eigenvalues, for kernels and the like. It takes `rank` products.

    The default rank is `8 √n`, between 50 and 1000. The sketch is seeded, so runs repeat.
    """

    name: ClassVar[str] = "nystrom"
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            whole_number(self.rank, "rank", 1)

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        rank = min(max(8 * math.isqrt(form.real_size), 50), 1000) if self.rank is None else int(self.rank)
        return PreconditionerRecipe.nystrom(min(rank, form.real_size))


@dataclass(frozen=True, eq=False)
class Multigrid(BuiltInPreconditioner):
    """One V-cycle of algebraic multigrid. It chooses its coarsening from the matrix.

    `near_nullspace`, of shape `(n,)` or `(n, k)`, holds the vectors that `A` nearly annuls. By default they are the
    rigid motions of the solve's `coordinates`, or else a constant for each unknown of a node.
    """

    name: ClassVar[str] = "multigrid"
    near_nullspace: Any = field(default=None, repr=False)

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        given = self.near_nullspace
        return PreconditionerRecipe.multigrid(near_null_space if given is None else given_modes(given, form))
