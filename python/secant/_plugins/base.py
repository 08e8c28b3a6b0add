"""The base classes of rules, step policies and preconditioners."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from secant._native import Line, RuleRecipe, State, Step, StepRecipe
from secant._plugins.working import WorkingCopy
from secant._types import Array, MatrixLike, Number

if TYPE_CHECKING:
    from secant._plugins.lowrank import LowRank


class Setting(NamedTuple):
    """What the defaults of a built-in rule depend on."""

    size: int
    #: How many vectors fit in the memory limit.
    room: int
    quadratic: bool = True
    safeguards: bool = True

    @classmethod
    def within(cls, size: int, memory: int, *, quadratic: bool = True, safeguards: bool = True) -> Self:
        return cls(size, memory // (8 * size + 1), quadratic, safeguards)


class RuleTraits(NamedTuple):
    name: str
    has_direction: bool
    has_hessian: bool
    has_update: bool
    needs_exact_steps: bool
    is_newton_like: bool
    is_fused: bool
    is_flexible: bool
    has_projection: bool
    tries_unit_step: bool
    #: Its directions allow for the bounds, so it is shown the whole gradient.
    keeps_to_bounds: bool = False
    #: The built-in rule that it derives from.
    base: RuleRecipe | None = None


class Plugin:
    """What all three kinds of plugin share."""

    def fresh(self) -> Self:
        """The copy that one solve works on, so that an instance can be reused and shared by threads.

        It is a deep copy, and raises `TypeError` where none can be made. Override it then.
        """
        try:
            return copy.deepcopy(self)
        except TypeError as error:
            raise TypeError(
                f"{type(self).__name__} cannot be copied for a solve ({error}); define its fresh() method"
            ) from error

    def _not_defined(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} does not define {method}")

    def _overrides(self, base: type, method: str) -> bool:
        return getattr(type(self), method) is not getattr(base, method)


class Rule(Plugin):
    """An update rule: which direction to take. Define `direction` or `hessian`, and `update` if need be.

    A subclass may set these attributes.

    Attributes:
        fused: The vectors that it is shown are `secant.Vector`s, whose arithmetic runs in the engine, and not NumPy
            arrays.
        flexible: It allows an `M` that varies, so the engine does not test that for symmetry.
        default_step: The step policy on a quadratic, when the user names none.
        needs_exact_steps: Refuse any policy but `exact` before the run starts.
        is_newton_like: In `minimize`, every line search starts from the unit step, the first included.
        tries_unit_step: In `minimize`, every search but the first does, as it does for a rule with a `hessian`.
        takes_bounds: In `minimize`, it can be shown the free variables' gradient alone, and learn from steps that a
            bound has bent.
        wolfe_c2: The `c2` of the Wolfe conditions, where the step policy names none.
    """

    fused: bool = False
    flexible: ClassVar[bool] = False
    default_step: ClassVar["str | StepPolicy"] = "exact"
    needs_exact_steps: ClassVar[bool] = False
    is_newton_like: ClassVar[bool] = False
    tries_unit_step: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = True
    wolfe_c2: ClassVar[float] = 0.9

    def direction(self, state: State) -> Any:
        """Returns the direction `p` from this `state`; or `p` and `A p`, which saves the engine's product."""
        raise self._not_defined("direction")

    def hessian(self, state: State) -> "LowRank | None":
        """Returns `B` of `B p = -g` at this `state`; `None` is `B₀`. Beside `direction`, it only shows the matrix."""
        raise self._not_defined("hessian")

    def update(self, step: Step) -> None:
        """Learns from the `step` just taken. It is not called for a step of size 0."""

    def project(self, state: State, x: Array) -> Array:
        """In `minimize`, returns the point to evaluate in place of the trial `x`, which it may change.

        Both `x` and the vectors of the `state`, which is that of the iterate, are arrays. It may be called
        more than once for a trial. The step then ends at that point, with the first sufficient decrease.
        """
        return x

    def _recipe(self, setting: Setting) -> RuleRecipe:
        defined = (self._overrides(Rule, method) for method in ("direction", "hessian", "update"))
        return self._python_recipe(self._traits(*defined))

    def _python_recipe(self, traits: RuleTraits) -> RuleRecipe:
        return RuleRecipe.Python(lambda: (WorkingCopy(self), traits))

    def _traits(self, direction: bool, hessian: bool, update: bool) -> RuleTraits:
        """For a rule that defines these methods."""
        name = type(self).__name__
        if not (direction or hessian):
            raise TypeError(f"the rule {name} must define direction(state) or hessian(state)")
        flags = self.needs_exact_steps, self.is_newton_like, self.fused, self.flexible
        projects = self._overrides(Rule, "project")
        return RuleTraits(name, direction, hessian, update, *map(bool, (*flags, projects, self.tries_unit_step)))  # type: ignore[arg-type]


class StepPolicy(Plugin):
    """A step policy: how far to go. Define `step_size`.

    Attributes:
        fused: The line's vectors are `secant.Vector`s, and not NumPy arrays.
        searches: It looks for a decrease. In `minimize` it then gets the safeguards of the built-in searches, such as
            a line that always points downhill.
    """

    fused: bool = False
    searches: ClassVar[bool] = False

    def step_size(self, line: Line) -> Number:
        """Returns the step along this `line`: a finite number, which may be negative. 0 rejects the direction."""
        raise self._not_defined("step_size")

    def _recipe(self, rule: Rule) -> StepRecipe:
        name = type(self).__name__
        if not self._overrides(StepPolicy, "step_size"):
            raise TypeError(f"the step policy {name} must define step_size(line)")
        return self._python_recipe(f"the result of {name}.step_size", rule)

    def _python_recipe(self, source: str, rule: Rule) -> StepRecipe:
        return StepRecipe.Python(source, lambda: WorkingCopy(self), bool(self.fused), bool(self.searches), rule)


class Offer(NamedTuple):
    """What a preconditioner expects on a matrix. Costs count iterations of CG with Jacobi on that matrix.

    Attributes:
        set_up: The cost of `build`, or of `refresh` if that will serve.
        application: The cost of applying `M` once.
        iterations: The iterations that a solve will take with it.
    """

    set_up: float
    application: float
    iterations: float


class Preconditioner(Plugin):
    """Makes `M`, an approximation of `A⁻¹`, from `A`. Define `build`."""

    def build(self, A: MatrixLike) -> MatrixLike:
        """`M` as a matrix, operator or callable. `A` is what the user passed, and must not be changed.

        If it has a parameter `coordinates`, it gets those of the solve, or `None`.
        """
        raise NotImplementedError(f"the preconditioner {type(self).__name__} must define build(A)")

    def refresh(self, A: MatrixLike, M: MatrixLike) -> MatrixLike:
        """`M` for the next matrix `A` of a `Solver`, which has changed but has the same size, given the last `M`.

        It may return that as it is. `None` asks for a new `build`. The instance is the one that built `M`.
        """
        return None

    def offer(self, A: MatrixLike) -> Offer | None:
        """What it expects on a stored `A`, or `None` if that does not suit it. It should take little time.

        If a registered plugin defines this, `M="auto"` weighs the offer against Secant's own preconditioners.
        """
        return None

    def build_b0(self, A: MatrixLike) -> MatrixLike:
        """`B₀ = M⁻¹` for `A`, in any form of `M`, for `state.b0`. It is called after `build`, and may be left out."""
        return None


class BuiltIn:
    """Marks the classes that the engine runs without Python."""

    #: The registered name.
    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that overrides one of these methods runs as a plugin, under its own name.
        if "name" not in vars(cls) and vars(cls).keys() & {"direction", "hessian", "update", "project", "step_size"}:
            cls.name = cls.__name__
        for method in ("build", "refresh", "offer", "build_b0"):
            if method in vars(cls):
                raise TypeError(
                    f"{cls.__name__}.{method} would never run: its base is built in. Derive from secant's base class"
                )
