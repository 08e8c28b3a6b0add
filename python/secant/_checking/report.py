"""`check_rule`: run a rule in exact arithmetic on seeded problems, and report what holds."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from secant import gallery, steps
from secant._checking import properties
from secant._checking.properties import Trace, Violations, multiple, text
from secant._input.numbers import EXACT
from secant._input.problem import arguments
from secant._input.scalars import whole_number
from secant._linear.approximation import Approximation
from secant._linear.method import resolve_rule
from secant._linear.options import Options
from secant._linear.run import run
from secant._native import State
from secant._plugins.base import Rule, StepPolicy
from secant._plugins.lowrank import LowRank
from secant._plugins.registry import registry
from secant._types import Array
from secant.rules import CG

_OF_DIRECTIONS: dict[str, tuple[Callable[[Trace], Violations], str]] = {
    "terminates": (properties.terminates, "finite termination"),
    "parallel_to_cg": (properties.parallel_to_cg, "directions parallel to PCG's"),
    "conjugate": (properties.conjugate, "conjugate directions"),
}
_OF_MATRICES: dict[str, tuple[Callable[[Trace], Violations], str]] = {
    "symmetric": (properties.symmetric, "B symmetric"),
    "positive_definite": (properties.positive_definite, "B positive definite"),
    "secant": (properties.secant, "secant condition, B s = y"),
    "scaled_secant": (properties.scaled_secant, "scaled secant condition, B s = σ y"),
    "hereditary": (properties.hereditary, "hereditary condition, B sᵢ = yᵢ for all earlier i"),
    "update_in_krylov_space": (properties.update_in_krylov_space, "(i) updates within the Krylov space"),
    "update_keeps_earlier_steps": (properties.update_keeps_earlier_steps, "(ii) updates vanish on earlier directions"),
    "proposition_3_3": (properties.proposition_3_3, "Forsgren and Odland's Proposition 3.3: (i), (ii) and secant"),
}


@dataclass(frozen=True)
class Counterexample:
    """The smallest problem on which a property failed. `solve(A, b, M=M, ...)` runs it again."""

    #: Counted from 0, like the `k` of `p_k` and `B_k`.
    iteration: int
    detail: str
    A: Array
    b: Array
    M: Array | None

    def __str__(self) -> str:
        given = f"A = {text(self.A)}, b = {text(self.b)}" + ("" if self.M is None else f", M = {text(self.M)}")
        return f"at iteration {self.iteration} on {given}:\n{self.detail}"


@dataclass(frozen=True)
class RuleReport:
    """What held on every problem. The properties of `B` are `None` for a rule that shows no matrix."""

    rule: str
    problems: int
    #: If not, the rule was checked without a preconditioner only.
    uses_preconditioner: bool
    #: For each problem, the `δ_k` of `p_k = δ_k d_k`; `None` where `p_k` is not parallel to PCG's `d_k`.
    scalings: list[list[Fraction | None]]
    #: For each problem, the `σ_k` of `B s = σ_k y`.
    secant_scales: list[list[Fraction | None]]
    #: By the name of the property.
    failures: dict[str, Counterexample]
    terminates: bool
    parallel_to_cg: bool
    conjugate: bool
    symmetric: bool | None = None
    positive_definite: bool | None = None
    secant: bool | None = None
    scaled_secant: bool | None = None
    hereditary: bool | None = None
    update_in_krylov_space: bool | None = None
    update_keeps_earlier_steps: bool | None = None
    proposition_3_3: bool | None = None

    @property
    def passed(self) -> bool:
        """Whether the rule terminates. The other properties describe it: sound rules lack some of them."""
        return self.terminates

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        scope = (
            "with and without a preconditioner"
            if self.uses_preconditioner
            else "without a preconditioner, which it ignores"
        )
        lines = [f"{self.rule}: {self.problems} problems in exact arithmetic, {scope}"]
        for name, (_, label) in (_OF_DIRECTIONS | _OF_MATRICES).items():
            if (holds := getattr(self, name)) is not None:
                lines.append(f"  {'yes' if holds else 'NO ':3}  {label}")
            if name in self.failures:
                lines += [f"         {line}" for line in str(self.failures[name]).splitlines()]
            elif name == "parallel_to_cg":
                lines.append(f"         δ_k on the largest problem: {text(np.array(self.scalings[-1]))}")
        return "\n".join(lines + ["  It shows no matrix, so none was checked."] * (self.symmetric is None))


def _dense(native: object, n: int) -> Array | None:
    try:
        return Approximation(native, n, np.dtype(object), inverse=False).to_dense()  # type: ignore[arg-type]
    except np.linalg.LinAlgError:
        return None


def _trace(rule: Rule, step: StepPolicy, A: Array, b: Array, M: Array | None, pcg: Trace | None) -> Trace:
    states: list[State] = []
    allowed = len(b) + 1 if pcg is None or not isinstance(step, steps.Exact) else len(pcg.directions)
    options = Options(rule, step, M, maxiter=allowed, callback=states.append, shows_matrix=True)
    result = run(arguments(A, b, None, EXACT), options, time.perf_counter())
    shown = [_dense(state._approximation, len(b)) for state in states if state._approximation is not None]
    directions = [p for state in states if (p := state.direction) is not None]
    failure = f"the residual is not 0 after {allowed} steps" if result.status == "max_iterations" else result.message
    return Trace(
        H=A,
        gradients=[-b, *(state.gradient for state in states)],
        directions=directions,
        matrices=[LowRank(np.zeros((len(b), 0)), [], M=M, precision="exact").to_dense(), *shown],
        pcg_directions=directions if pcg is None else pcg.directions,
        failure=None if result.converged else failure,
    )


def check_rule(
    rule: str | Rule, *, step: str | StepPolicy | None = None, sizes: Iterable[int] = (2, 3, 4, 5, 6), seed: int = 0
) -> RuleReport:
    """Runs `rule` in exact arithmetic, with and without a preconditioner, on two problems of each size.

    To terminate, it must end with PCG under exact steps, and within `n + 1` steps under others.
    """
    name, rule = resolve_rule(rule, exact=True)
    policy = registry.resolve_step(step, rule, exact=True)
    cg = CG()
    rng, cases, uses_preconditioner = np.random.default_rng(seed), [], True
    for n in sorted(2 * [whole_number(size, "a size", 1) for size in sizes]):
        A, M = (gallery.rational(n, seed=int(rng.integers(2**32))) for _ in range(2))
        b = rng.choice([-3, -2, -1, 1, 2, 3], n).astype(object) * Fraction(1)
        for metric in (None, M):
            trace = _trace(rule, policy, A, b, metric, _trace(cg, steps.Exact(), A, b, metric, None))
            if metric is not None and trace.directions and multiple(trace.directions[0], b) and not multiple(b, M @ b):
                uses_preconditioner = False
            cases.append((trace, b, metric))
    if not cases:
        raise ValueError("sizes must name at least one size")
    cases = [case for case in cases if uses_preconditioner or case[2] is None]

    checks = _OF_DIRECTIONS | (_OF_MATRICES if any(len(trace.matrices) > 1 for trace, _, _ in cases) else {})
    failures: dict[str, Counterexample] = {}
    for trace, b, metric in cases:
        for key, (check, _) in checks.items():
            if key not in failures and (violation := min(check(trace), default=None, key=lambda found: found[0])):
                failures[key] = Counterexample(*violation, trace.H, b, metric)
    scalings, scales = (
        [measure(trace) for trace, _, _ in cases] for measure in (properties.scalings, properties.secant_scales)
    )
    return RuleReport(
        name,
        len(cases),
        uses_preconditioner,
        scalings,
        scales,
        failures,
        **{key: key not in failures for key in checks},
    )
