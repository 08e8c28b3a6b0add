"""What `check_rule` has found."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from secant._checking.properties import OF_DIRECTIONS, OF_MATRICES, text
from secant._console import printable
from secant._types import Array


@dataclass(frozen=True)
class Counterexample:
    """A problem on which a property fails, made as simple as it could be. `solve(A, b, x0, M=M, ...)` runs it again."""

    #: Counted from 0, like the `k` of `p_k` and `B_k`.
    iteration: int
    detail: str
    A: Array
    b: Array
    M: Array | None
    x0: Array | None = None

    def __str__(self) -> str:
        parts = {"A": self.A, "b": self.b, "M": self.M, "x0": self.x0}
        given = ", ".join(f"{name} = {text(part)}" for name, part in parts.items() if part is not None)
        return printable(f"at iteration {self.iteration} on {given}:\n{self.detail}")


@dataclass(frozen=True)
class RuleReport:
    """A property is `True` if no counterexample was found, which is no proof.

    Those of `B` are `None` for a rule that shows no matrix.
    """

    rule: str
    problems: int
    #: If not, the rule was checked without a preconditioner only.
    uses_preconditioner: bool
    #: For each problem, the `δ_k` of `p_k = δ_k d_k`; `None` where `p_k` is not parallel to PCG's `d_k`.
    scalings: list[list[Fraction | None]]
    #: Likewise the `σ_k` of `B s = σ_k y`.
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
    #: The names of the user's own. Those that failed are in `failures`.
    predicates: tuple[str, ...] = ()
    matrix_gives_direction: bool | None = None
    #: The properties that are `None` because these problems cannot show them to fail, each with the reason.
    not_tested: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle has no `not_tested`."""
        vars(self).update({"not_tested": {}} | state)

    @property
    def passed(self) -> bool:
        """Whether the rule terminates and meets the user's predicates. Sound rules lack some other properties."""
        return self.terminates and not self.failures.keys() & self.predicates

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        scope = (
            "with and without a preconditioner"
            if self.uses_preconditioner
            else "without a preconditioner, which it ignores"
        )
        lines = [f"{self.rule}: {self.problems} problems in exact arithmetic, {scope}"]
        labels = {name: label for name, (_, label) in (OF_DIRECTIONS | OF_MATRICES).items()}
        labels = {
            name: label for name, label in labels.items() if getattr(self, name) is not None or name in self.not_tested
        }
        for name, label in (labels | {name: name for name in self.predicates}).items():
            if name in self.not_tested:
                lines.append(f"  ?    {label}: not tested, since {self.not_tested[name]}")
                continue
            if name in self.failures:
                lines += [f"  NO   {label}", *(f"         {line}" for line in str(self.failures[name]).splitlines())]
                continue
            lines.append(f"  ok   {label}: no counterexample in {self.problems} problems")
            if name == "parallel_to_cg":
                lines.append(f"         δ_k on the last problem: {text(np.array(self.scalings[-1]))}")
        lines += ["  It shows no matrix, so none was checked."] * (self.symmetric is None and not self.not_tested)
        return printable("\n".join(lines))
