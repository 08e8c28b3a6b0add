"""The built-in preconditioners. These classes hold parameters only; the work is done in Rust."""

from dataclasses import dataclass, field, fields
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
    name: ClassVar[str]

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        """`near_null_space` comes from the solve's `coordinates`. The engine gets each field that is not `None`."""
        parameters = {name: float(value) for name, value in self._parameters() if value is not None}
        return PreconditionerRecipe.named(self.name, parameters, near_null_space=near_null_space)

    def _parameters(self) -> list[tuple[str, Any]]:
        return [(item.name, getattr(self, item.name)) for item in fields(self)]  # type: ignore[arg-type]

    def build(self, A: MatrixLike, coordinates: Any = None, free: Any = None) -> Built:
        """`M` as a `LinearOperator`, as SciPy's `lobpcg` and `minres` take. Printed, a multigrid shows its levels."""
        return Built(self, A, coordinates, free)


class BuiltInPreconditioner(BuiltIn, _Buildable):
    pass


@dataclass(frozen=True)
class Jacobi(BuiltInPreconditioner):
    """The inverse of the diagonal."""

    name: ClassVar[str] = "jacobi"


@dataclass(frozen=True)
class IChol(BuiltInPreconditioner):
    """Incomplete Cholesky without fill. Where it breaks down, a multiple of the diagonal is added.

    `shift` is the first multiple to try.
    """

    name: ClassVar[str] = "ichol"
    shift: float = 0.0

    def __post_init__(self) -> None:
        tolerance(self.shift, "shift")


@dataclass(frozen=True, eq=False)
class Cholesky(BuiltInPreconditioner):
    """The Cholesky factorisation of `A`, or of another matrix `B` such as the previous Hessian."""

    name: ClassVar[str] = "cholesky"
    B: MatrixLike = field(default=None, repr=False)

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        if self.B is None:
            return PreconditionerRecipe.named(self.name, {})
        B = operand(self.B, "B")
        if not B.stored:
            raise ValueError("Cholesky(B) needs the entries of B, which an operator does not show")
        return PreconditionerRecipe.named(self.name, {}, source=converted(B, form, True)[0])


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


@dataclass(frozen=True, eq=False)
class Multigrid(BuiltInPreconditioner):
    """One V-cycle of algebraic multigrid. It chooses its coarsening from the matrix.

    `near_nullspace`, of shape `(n,)` or `(n, k)`, holds the vectors that `A` nearly annuls. By default they are the
    rigid-body modes of the solve's `coordinates`, or else a constant for each unknown of a node.
    """

    name: ClassVar[str] = "multigrid"
    near_nullspace: Any = field(default=None, repr=False)

    def _recipe(self, form: Form, near_null_space: NearNullSpace | None) -> PreconditionerRecipe:
        if self.near_nullspace is not None:
            near_null_space = given_modes(self.near_nullspace, form)
        return PreconditionerRecipe.named(self.name, {}, near_null_space=near_null_space)
