from collections.abc import Callable
from typing import Any, Self, final

from typing_extensions import disjoint_base

from secant._plugins.base import PythonRule
from secant._plugins.lowrank import LowRank
from secant._plugins.parameters import Dynamic, Selection
from secant._types import Array, Number
from secant.mpi._network import Network
from secant.mpi._rows import Coupling

__all__ = [
    "Approximation",
    "Factor",
    "Learner",
    "Line",
    "Matrix",
    "NearNullSpace",
    "Outcome",
    "Plan",
    "PreconditionerRecipe",
    "RuleRecipe",
    "Session",
    "State",
    "Step",
    "StepRecipe",
    "System",
    "Watch",
    "__version__",
    "cores",
    "default_threads",
    "instruction_set",
    "minimize",
    "parse_table",
    "record_costs",
    "shared_seconds",
]

__version__: str

def cores() -> int: ...
def default_threads() -> int: ...
def shared_seconds() -> float: ...
def instruction_set() -> str: ...
def record_costs(is_on: bool) -> list[tuple[str, list[tuple[str, float, float]], float]]: ...
def parse_table(
    data: bytes, start: int, *, integers: int, floats: int, commas: bool
) -> tuple[list[Array], Array] | None: ...

@disjoint_base
class State:
    @property
    def iteration(self) -> int: ...
    @property
    def fun(self) -> float | None: ...
    @property
    def x(self) -> Array: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def direction(self) -> Array | None: ...
    @property
    def free(self) -> Array | None: ...
    @property
    def step_size(self) -> Any: ...
    @property
    def residual_norm(self) -> float: ...
    @property
    def _approximation(self) -> Approximation | None: ...
    def precondition(self, v: Array) -> Array: ...
    def b0(self, v: Array) -> Array: ...
    def matvec(self, v: Array) -> Array: ...
    def dot(self, a: Array, b: Array) -> Any: ...

@final
class Step(State):
    @property
    def s(self) -> Array: ...
    @property
    def y(self) -> Array: ...

@final
class Line:
    @property
    def iteration(self) -> int: ...
    @property
    def slope(self) -> Any: ...
    @property
    def curvature(self) -> Any: ...
    @property
    def exact(self) -> Any: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def direction(self) -> Array: ...
    @property
    def product(self) -> Array | None: ...
    def precondition(self, v: Array) -> Array: ...
    def dot(self, a: Array, b: Array) -> Any: ...
    def __call__(self, alpha: Number) -> Any: ...
    def derivative(self, alpha: Number) -> Any: ...

@final
class Approximation:
    def apply(self, v: Array, inverse: bool) -> Array: ...
    def base(self, v: Array, inverse: bool) -> Array: ...
    def factors(self, inverse: bool) -> tuple[list[Array], Array, Number]: ...

@final
class Outcome:
    @property
    def x(self) -> Array: ...
    @property
    def status(self) -> str: ...
    @property
    def message(self) -> str: ...
    @property
    def matvecs(self) -> int: ...
    @property
    def residual_norm(self) -> float: ...
    @property
    def history(self) -> Array: ...
    @property
    def notes(self) -> list[str]: ...
    @property
    def layout(self) -> str: ...
    @property
    def is_doubtful(self) -> bool: ...
    @property
    def is_broyden_class(self) -> bool: ...
    @property
    def chosen(self) -> tuple[str | None, str | None]: ...
    def estimates(self) -> tuple[float, float] | None: ...
    def approximation(self) -> Approximation | None: ...

@final
class Matrix:
    @staticmethod
    def function(name: str, function: Callable[[Array], Any], on_blocks: Callable[[Array], Array] | None) -> Matrix: ...
    @staticmethod
    def stored(
        name: str,
        values: Array,
        structure: tuple[Array, Array] | None,
        *,
        check: bool | None,
        complex: bool,
        transposed: bool,
        single: bool,
    ) -> Matrix: ...

@final
class RuleRecipe:
    @staticmethod
    def auto() -> RuleRecipe: ...
    @staticmethod
    def cg() -> RuleRecipe: ...
    @staticmethod
    def two_vector(sigma: Dynamic[Number] | None) -> RuleRecipe: ...
    @staticmethod
    def broyden(phi: Dynamic[Number] | None, scale: Dynamic[Number], scaling: bool) -> RuleRecipe: ...
    @staticmethod
    def lbfgs(memory: Dynamic[int], scaling: bool) -> RuleRecipe: ...
    @staticmethod
    def limited_memory(
        v: bool | Callable[[State], LowRank],
        keep: Dynamic[Selection],
        basis: Dynamic[Selection] | None,
        rho: Dynamic[list[Number]],
        on_gradients: bool,
    ) -> RuleRecipe: ...
    @staticmethod
    def gradients(
        keep: Dynamic[Selection], rho: Dynamic[list[Number]], delta: Dynamic[Number], literal: bool
    ) -> RuleRecipe: ...
    @staticmethod
    def python(hooks: Callable[[], PythonRule]) -> RuleRecipe: ...

@final
class StepRecipe:
    @staticmethod
    def exact() -> StepRecipe: ...
    @staticmethod
    def schedule(values: list[Number]) -> StepRecipe: ...
    @staticmethod
    def armijo(c1: Number, shrink: Number) -> StepRecipe: ...
    @staticmethod
    def wolfe(c1: float, c2: float) -> StepRecipe: ...
    @staticmethod
    def python(source: str, fresh: Callable[[], Callable[[Line], Number]]) -> StepRecipe: ...

@final
class PreconditionerRecipe:
    def spans_ranks(self) -> bool: ...
    @staticmethod
    def identity() -> PreconditionerRecipe: ...
    @staticmethod
    def auto(near_null_space: NearNullSpace | None) -> PreconditionerRecipe: ...
    @staticmethod
    def named(
        name: str,
        parameters: dict[str, float],
        *,
        source: Matrix | None = None,
        near_null_space: NearNullSpace | None = None,
    ) -> PreconditionerRecipe: ...
    @staticmethod
    def given(matrix: Matrix, base: Matrix | None) -> PreconditionerRecipe: ...
    @staticmethod
    def factored(factor: Factor) -> PreconditionerRecipe: ...
    @staticmethod
    def built(system: System) -> PreconditionerRecipe: ...

@final
class Factor:
    def __new__(
        cls, size: int, matrix: Matrix, like: Factor | None, *, pairs: bool, threads: int | None, memory_limit: int
    ) -> Self: ...
    def solve(self, b: Array, width: int, *, lower: bool, upper: bool) -> Array: ...
    def log_determinant(self) -> float: ...
    def lower(self) -> tuple[Array, Array, Array]: ...
    def order(self) -> Array: ...

@final
class NearNullSpace:
    @staticmethod
    def rigid(points: Array, dimension: int, pairs: bool) -> NearNullSpace: ...
    @staticmethod
    def given(values: Array, count: int) -> NearNullSpace: ...

@final
class Plan:
    def __new__(
        cls,
        rule: RuleRecipe,
        step: StepRecipe,
        *,
        columns: int,
        rtol: Number,
        atol: Number,
        has_default_rtol: bool,
        maxiter: int | None,
        single: bool,
        definite: bool,
        safeguards: bool,
        has_memory_limit: bool,
    ) -> Self: ...

@final
class Watch:
    def __new__(
        cls,
        callback: Callable[[State], object] | None,
        *,
        progress: Callable[[int, int, float, float, float], None] | None = None,
        complex: bool = False,
        shows_matrix: bool = False,
    ) -> Self: ...

@final
class Session:
    def __new__(cls, recycle: int | None, in_background: bool) -> Self: ...
    def held(self) -> int: ...

@final
class System:
    def __new__(
        cls,
        size: int,
        digits: int | None,
        matrix: Matrix | None,
        preconditioner: PreconditionerRecipe,
        threads: int | None,
        memory_limit: int,
        *,
        plan: Plan | None = None,
        session: Session | None = None,
        is_block: bool = False,
    ) -> Self: ...
    def solve(
        self,
        plan: Plan,
        columns: Callable[[int, int], list[tuple[Array, Array | None]]],
        deliver: Callable[[Outcome], object],
        watch: Watch,
    ) -> BaseException | None: ...
    def distributed(
        self, network: Network, coupling: Coupling | None, global_size: int, preconditioner: PreconditionerRecipe
    ) -> System: ...
    def standalone(self) -> System: ...
    def precondition(self, v: Array) -> Array: ...
    def summary(self) -> tuple[list[tuple[int, int, str]], str, list[str]] | None: ...
    def low_rank(self, matrix: Any) -> Approximation: ...

@final
class Learner:
    def __new__(cls, system: System, rule: RuleRecipe) -> Self: ...
    def update(self, s: Array, y: Array) -> None: ...
    def apply(self, v: Array, inverse: bool) -> Array: ...

def minimize(
    system: System,
    functions: tuple[
        Callable[[Array], Any], Callable[[Array, float], Any] | None, Callable[[Array, float], Any] | None
    ],
    x0: Array,
    method: tuple[RuleRecipe, StepRecipe, bool],
    goal: tuple[float, int, tuple[Array, Array] | None],
    watch: Watch,
) -> tuple[Array, float, Array, int, tuple[str, str, list[str]], Approximation | None, BaseException | None]: ...
