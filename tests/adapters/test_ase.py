"""`secant.ase.Optimizer`, against ASE's own `LBFGS`."""

import numpy as np
import pytest
import secant.ase
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixCom, FixedPlane
from ase.filters import FrechetCellFilter
from ase.io import read
from ase.mep import NEB
from ase.optimize import LBFGS
from ase.optimize.optimize import RestartError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:ase", "ignore:logm result may be inaccurate")


def slab(layers=4):
    atoms = fcc111("Cu", (2, 2, layers), vacuum=6)
    atoms.rattle(0.1, seed=0)
    atoms.set_constraint(FixAtoms(range(4)))
    atoms.calc = EMT()
    return atoms


def test_the_minimum_the_constraint_and_the_trajectory(tmp_path):
    atoms, expected = slab(), slab()
    LBFGS(expected, logfile=None).run(1e-4)
    with secant.ase.Optimizer(atoms, logfile=None, trajectory=str(tmp_path / "run.traj"), maxstep=0.05) as optimizer:
        assert optimizer.run(1e-4)
    assert abs(atoms.positions - expected.positions).max() < 2e-3
    assert np.array_equal(atoms.positions[:4], slab().positions[:4])
    frames = np.array([frame.positions for frame in read(tmp_path / "run.traj", ":")])
    assert len(frames) == optimizer.nsteps + 1
    assert abs(frames[1] - frames[0]).max() <= 0.05 + 1e-12


@pytest.mark.parametrize("constant_volume", [False, True])
def test_a_cell_filter(constant_volume):
    energies = []
    for optimizer in (LBFGS, secant.ase.Optimizer):
        atoms = bulk("Cu", cubic=True) * (2, 1, 1)
        atoms.set_cell(atoms.cell @ np.diag([1.04, 0.98, 1.01]), scale_atoms=True)
        atoms.rattle(0.05, seed=0)
        atoms.calc = EMT()
        assert optimizer(FrechetCellFilter(atoms, constant_volume=constant_volume), logfile=None).run(1e-3, 200)
        energies.append(atoms.get_potential_energy())
    assert energies[1] == pytest.approx(energies[0], abs=1e-4)


def test_a_restart_goes_on_as_the_whole_run_does(tmp_path):
    whole, halves, restart = slab(), slab(), tmp_path / "restart"
    secant.ase.Optimizer(whole, logfile=None).run(0, 6)
    for _ in range(2):
        secant.ase.Optimizer(halves, restart, logfile=None).run(0, 3)
    assert abs(whole.positions - halves.positions).max() < 1e-8
    with pytest.raises(RestartError, match="other atoms"):
        secant.ase.Optimizer(slab(3), restart, logfile=None)


@pytest.mark.parametrize("constraint", [FixBondLength(0, 1), FixCom(), FixedPlane([8, 9], [0, 0, 1])])
def test_other_constraints(constraint):
    energies = []
    for optimizer in (LBFGS, secant.ase.Optimizer):
        atoms = slab(3)
        atoms.set_constraint(constraint.copy())
        assert optimizer(atoms, logfile=None).run(3e-3, 200)
        energies.append(atoms.get_potential_energy())
    assert energies[1] == pytest.approx(energies[0], abs=1e-3)


def test_a_nudged_elastic_band():
    barriers = []
    for optimizer in (LBFGS, secant.ase.Optimizer):
        first = fcc100("Al", (2, 2, 3), vacuum=4)
        add_adsorbate(first, "Au", 1.7, "hollow")
        first.set_constraint(FixAtoms(range(8)))
        images = [first.copy() for _ in range(5)]
        images[-1][-1].x += first.cell[0, 0] / 2
        for image in images:
            image.calc = EMT()
        band = NEB(images, method="improvedtangent")
        band.interpolate()
        assert optimizer(band, logfile=None).run(0.01, 200)
        barriers.append(images[2].get_potential_energy())
    assert barriers[1] == pytest.approx(barriers[0], abs=1e-3)
