"""`Solver`, for sequences of related systems."""

import threading
import time
from dataclasses import replace
from typing import Any, Literal, Unpack

from secant import _native
from secant._inputs import problem
from secant._methods import Rule
from secant._options import Options, digits_of, whole_number
from secant._registry import registry
from secant._result import Result
from secant._run import run, warn_unless_solved
from secant._solve import SolveOptions, options_from
from secant._types import MatrixLike, Number


class Solver:
    """Solves one system after another, and gets faster as it goes.

    It reuses its workspace, the matrix's layout and analysis, earlier factors and earlier solutions,
    as far as they still fit. Any matrix may follow any other, changed in place or of another size.

    Args:
        recycle: How many vectors of curvature to carry from one solve to the next. `"auto"` keeps
            them where that pays in time.
        background: With `M="auto"`, factor on another thread while the iteration goes on. Whichever
            finishes first answers, so runs need not repeat bit for bit.
        keywords: The options of `secant.solve`.
    """

    def __init__(
        self,
        recycle: int | Literal["auto"] | None = "auto",
        *,
        background: bool = False,
        **keywords: Unpack[SolveOptions],
    ) -> None:
        if isinstance(recycle, str) and recycle != "auto":
            raise ValueError(f'recycle must be "auto" or a number of vectors, not {recycle!r}')
        self._options = options_from(keywords)
        registry.resolve(Rule, self._options.rule)
        self._settings = None if recycle == "auto" else whole_number(recycle or 0, "recycle", 0), bool(background)
        self._begin()

    def _begin(self) -> None:
        self._session, self._lock = _native.Session(*self._settings), threading.Lock()

    def solve(
        self, A: MatrixLike, b: Any, x0: Any = None, *, rtol: Number | None = None, atol: Number | None = None
    ) -> Result:
        """As `secant.solve`. Without `x0`, it starts from what earlier solutions suggest.

        `rtol` and `atol` replace the solver's own for this call.
        """
        options = self._options
        if rtol is not None or atol is not None:
            options = replace(
                options, rtol=options.rtol if rtol is None else rtol, atol=options.atol if atol is None else atol
            )
        result = self._solve(A, b, x0, options)
        warn_unless_solved(result, options)
        return result

    def _solve(self, A: MatrixLike, b: Any, x0: Any, options: Options) -> Result:
        start = time.perf_counter()
        system = problem(A, b, x0, digits_of(options.precision))
        session, lock = self._session, self._lock
        # A call that finds the solver busy, in another thread or from a callback, goes without its memory.
        is_free, is_sound = lock.acquire(blocking=False), False
        try:
            result = run(A, system, options, start, session if is_free else None)
            is_sound = result.status in ("converged", "max_iterations", "precision_limit", "stopped")
        finally:
            if is_free:
                if not is_sound:
                    session.forget()
                lock.release()
        return result

    def reset(self) -> None:
        """Forgets all earlier solves, and frees their memory."""
        self._begin()

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy has the options, and no memory."""
        return self._options, self._settings

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._options, self._settings = state
        self._begin()
