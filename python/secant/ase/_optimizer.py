"""`Optimizer`."""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import Filter
from ase.optimize import optimize

from secant._files.writing import replacing
from secant._plugins.base import Rule
from secant._smooth.minimizer import Minimizer
from secant._types import Array
from secant.ase._springs import stiffness_of

#: Of a restart file. It holds the state of a `Minimizer`, which has a format of its own.
_FORMAT = 1
#: Positions that differ by less than this many Å are the same. A filter's come back with rounding errors.
_SAME = 1e-9


class Optimizer(optimize.Optimizer):  # type: ignore[misc]
    """Relaxes atoms as ASE's own optimisers do: call `run(fmax, steps)`.

    The rule starts from a matrix of springs between the neighbours, which follows them as they move. A step is a line
    search, which mostly takes one force call.

    Args:
        atoms: `Atoms` with any constraints, or a filter of them. Anything else that ASE optimises, such as a nudged
            elastic band, goes by the forces alone, and without the springs.
        restart: A file that holds the run after each step. If it exists, the run goes on from it. It is a pickle, so
            use only your own.
        logfile: As for ASE's optimisers.
        trajectory: Likewise.
        maxstep: No trial moves a coordinate by more than this, in Å.
        rule: The update rule, by name or as an instance.
        keywords: The others of ASE's optimisers, such as `append_trajectory`.

    Raises:
        RuntimeError: In `run`, no step lowers the forces any further.
    """

    def __init__(
        self,
        atoms: Any,
        restart: str | Path | None = None,
        logfile: Any = "-",
        trajectory: Any = None,
        *,
        maxstep: float | None = None,
        rule: str | Rule = "auto",
        **keywords: Any,
    ) -> None:
        self.maxstep, self._rule = self.defaults["maxstep"] if maxstep is None else maxstep, rule
        self._uses_energy = isinstance(atoms, Atoms | Filter)
        super().__init__(atoms, restart, logfile, trajectory, **keywords)

    def initialize(self) -> None:
        """Forgets what the rule has learnt."""
        system, x = self.atoms, self.optimizable.get_x()
        options = {"gtol": 0, "maxiter": sys.maxsize, "b0": lambda x: stiffness_of(system, len(x))}
        self._run = Minimizer(x, self._rule, max_step=self.maxstep, **options)  # type: ignore[arg-type]

    def read(self) -> None:
        """Goes on from the restart file."""
        self.initialize()
        try:
            saved = pickle.loads(Path(self.restart).read_bytes())
            if saved["format"] > _FORMAT or len(saved["run"]["engine"]["state"]["x"]) != self.optimizable.ndofs():
                raise ValueError("it is for other atoms, or from a later release")
            self._run._resume(saved["run"])
        except (pickle.UnpicklingError, EOFError, LookupError, TypeError, ValueError) as error:
            raise optimize.RestartError(f"Secant's optimiser cannot go on from {self.restart}: {error}") from error
        self._uses_energy = saved["uses_energy"]

    def _write_restart(self) -> None:
        if self.restart is not None and self.comm.rank == 0:
            with replacing(self.restart) as file:
                pickle.dump({"format": _FORMAT, "uses_energy": self._uses_energy, "run": self._run._progress()}, file)

    def _present(self) -> tuple[float | None, Array]:
        gradient = self.optimizable.get_gradient()
        return self.optimizable.get_value() if self._uses_energy else None, gradient

    def _take_step(self) -> bool:
        """From the atoms as they are. A constraint, or the user, may have changed them or their forces."""
        run, x, (value, gradient) = self._run, self.optimizable.get_x(), self._present()
        last = run._engine.state()
        is_same = last.fun is not None and np.allclose(x, last.x, rtol=0, atol=_SAME)
        if not (is_same and np.allclose(gradient, last.gradient, rtol=_SAME**0.5, atol=_SAME)):
            run._restart_with(x, value, gradient)
        start, tried = run._engine.state().x, []

        def evaluate(x: Array) -> tuple[float | None, Array]:
            tried.append(x)
            self.optimizable.set_x(x)
            return self._present()

        try:
            return run._drive(run._objective(evaluate), pauses=True) != "end"
        finally:
            if not np.array_equal(reached := run._engine.state().x, tried[-1] if tried else start):
                self.optimizable.set_x(np.array(reached))

    def step(self) -> None:
        """Takes one step. If the energy contradicts the forces, the run goes on by the forces alone."""
        if not self._take_step():
            had_energy, self._uses_energy = self._uses_energy, False
            self.initialize()
            if not (had_energy and self._take_step()):
                raise RuntimeError("no step lowers the forces any further: they are too noisy for this fmax")
        self._write_restart()
