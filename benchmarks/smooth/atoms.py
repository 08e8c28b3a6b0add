"""The force calls of `secant.ase.Optimizer`, beside those of ASE's `LBFGS` and `PreconLBFGS`.

Usage: atoms.py [NAME...]. The springs were tuned on `slab` and `crack`, and not on the other three.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import secant.ase
from ase import build
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from ase.optimize.precon import Exp, PreconLBFGS

from benchmarks.support.timing import geometric_mean, header, row
from benchmarks.support.workloads import is_chosen

#: In eV/Å.
FMAX = 1e-3
MOST_STEPS = 1000


def shaken(atoms: Any, calculator: Any, size: float, fixed: Any = None) -> Any:
    is_free = np.ones(len(atoms), bool) if fixed is None else ~fixed
    atoms.positions[is_free] += np.random.default_rng(0).normal(0, size, (is_free.sum(), 3))
    atoms.calc, atoms.constraints = calculator, [] if fixed is None else [FixAtoms(mask=fixed)]
    return atoms


def stillinger_weber() -> Any:
    from matscipy.calculators.manybody import Manybody
    from matscipy.calculators.manybody.explicit_forms import stillinger_weber as forms

    return Manybody(**forms.StillingerWeber(forms.Stillinger_Weber_PRB_31_5262_Si))


def slab() -> Any:
    """Four molecules of CO on platinum."""
    atoms = build.fcc111("Pt", (4, 4, 4), vacuum=8.0)
    for offset in [(0, 0), (2, 0), (0, 2), (2, 2)]:
        build.add_adsorbate(atoms, build.molecule("CO"), 1.7, "fcc", offset=offset, mol_index=1)
    return shaken(atoms, EMT(), 0.05, atoms.get_tags() >= 3)


def crack() -> Any:
    """A slit in a stretched strip of silicon."""
    atoms = build.bulk("Si", a=5.431, cubic=True) * (24, 12, 1)
    (width, height, _), (x, y, _) = atoms.cell.lengths(), atoms.positions.T
    del atoms[(abs(y - height / 2) < 1.5) & (x < width / 3)]
    fixed = abs(atoms.positions[:, 1] - height / 2) > height / 2 - 5
    atoms.positions[:, 1] *= 1.04
    shaken(atoms, stillinger_weber(), 0.02, fixed).center(vacuum=8.0, axis=(0, 1))
    return atoms


def particle() -> Any:
    """An icosahedron of 309 atoms, half of them gold and half copper."""
    atoms = Icosahedron("Au", 5, latticeconstant=3.85)
    atoms.numbers[np.random.default_rng(0).random(len(atoms)) < 0.5] = 29
    atoms.center(vacuum=6.0)
    return shaken(atoms, EMT(), 0.05)


def alloy() -> Any:
    """A long cell of nickel and aluminium with vacancies, whose shape relaxes too."""
    rng, atoms = np.random.default_rng(0), build.bulk("Ni", a=3.6, cubic=True) * (10, 3, 3)
    atoms.numbers[rng.random(len(atoms)) < 0.25] = 13
    del atoms[rng.random(len(atoms)) < 0.02]
    return FrechetCellFilter(shaken(atoms, EMT(), 0.03))


def beam() -> Any:
    """A bent beam of silicon, held at both ends."""
    atoms = build.bulk("Si", a=5.431, cubic=True) * (16, 2, 3)
    along = atoms.positions[:, 0] / atoms.positions[:, 0].max()
    atoms.positions[:, 1] += 3 * along
    atoms.center(vacuum=8.0, axis=(0, 1))
    return shaken(atoms, stillinger_weber(), 0.02, (along < 0.06) | (along > 0.94))


OPTIMISERS: dict[str, Callable[[Any], Any]] = {
    "Secant": lambda system: secant.ase.Optimizer(system, logfile=None),
    "LBFGS": lambda system: LBFGS(system, logfile=None),
    "PreconLBFGS": lambda system: PreconLBFGS(system, logfile=None, precon=Exp(A=3)),
}


def force_calls(system: Any, optimiser: Callable[[Any], Any]) -> tuple[float, float]:
    """With the energy that it ends at. A run that fails takes infinitely many."""
    atoms, calls = getattr(system, "atoms", system), set()
    calculate = atoms.calc.calculate

    def counted(*arguments: Any) -> None:
        calls.add(atoms.positions.tobytes() + atoms.cell.array.tobytes())
        calculate(*arguments)

    atoms.calc.calculate = counted
    with warnings.catch_warnings(action="ignore"):
        try:
            has_converged = optimiser(system).run(FMAX, MOST_STEPS)
        except RuntimeError:
            has_converged = False
    return len(calls) if has_converged else np.inf, atoms.get_potential_energy()


if __name__ == "__main__":
    header("problem", *OPTIMISERS, "Secant's energy less the lowest, eV")
    gains = []
    for make in (make for make in (slab, crack, particle, alloy, beam) if is_chosen(make.__name__)):
        counts, energies = np.transpose([force_calls(make(), optimiser) for optimiser in OPTIMISERS.values()])
        row(make.__name__, *(f"{count:.0f}" for count in counts), f"{energies[0] - energies.min():.4f}")
        gains.append(counts[1:].min() / counts[0])
    print(f"the better peer over Secant: {geometric_mean(gains):.2f}")
