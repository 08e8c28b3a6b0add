"""`B₀` for atoms: a graph Laplacian on the neighbours (Packwood and others 2016), stiffest along each bond.

Only its shape matters, since the rule fits its scale. That is about right in eV and Å, so that the first step is.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from ase import Atoms, constraints
from ase.data import covalent_radii
from ase.filters import Filter, UnitCellFilter
from ase.neighborlist import neighbor_list

from secant._types import Array

#: The stiffness of a bond of 1 Å.
_STIFFNESS = 60.0
#: It falls with this power of the sum of the covalent radii, as in Badger's rule.
_POWER = 2.5
#: It also falls by `exp(-_DECAY)` for each such sum by which the bond is longer.
_DECAY = 4.0
#: Atoms are neighbours within this many times that sum.
_REACH = 1.5
#: Across the bond, a spring has this share of its stiffness. It stands in for the angles.
_ACROSS = 0.1
#: The stiffness that ties each atom to its place.
_GROUND = 0.01
#: These act on each atom alone, by a projection.
_LOCAL = constraints.FixAtoms, constraints.FixCartesian, constraints.FixedLine, constraints.FixedPlane


def _springs(atoms: Atoms) -> tuple[Any, float]:
    """The matrix for the positions, and the stiffness against an entry of the strain."""
    radii, count = covalent_radii[atoms.numbers], len(atoms)
    i, j, bonds = neighbor_list("ijD", atoms, _REACH * radii)
    lengths, rest = np.linalg.norm(bonds, axis=1), radii[i] + radii[j]
    stiffness = _STIFFNESS * rest**-_POWER * np.exp(_DECAY * (1 - lengths / rest))
    along = bonds / np.where(lengths > 0, lengths, 1)[:, None]
    blocks = stiffness[:, None, None] * (along[:, :, None] * along[:, None, :] + _ACROSS * np.eye(3))
    rows, columns = np.indices((3, 3)).reshape(2, 9)
    rows, columns = 3 * np.r_[i, i][:, None] + rows, 3 * np.r_[i, j][:, None] + columns
    matrix = sp.csr_array((np.r_[blocks, -blocks].ravel(), (rows.ravel(), columns.ravel())), shape=(3 * count,) * 2)
    return matrix + _GROUND * sp.eye_array(3 * count), float(stiffness @ lengths**2) / 18 + _GROUND


def _projection(atoms: Atoms) -> Any:
    """That of the constraints which act on single atoms."""
    count = len(atoms)
    columns = np.tile(np.eye(3)[:, None], (1, count, 1))
    for constraint in atoms.constraints:
        for forces in columns if isinstance(constraint, _LOCAL) else ():
            constraint.adjust_forces(atoms, forces)
    return sp.bsr_array((columns.transpose(1, 2, 0), np.arange(count), np.arange(count + 1))).tocsr()


def stiffness_of(system: Any, size: int) -> Array | Any:
    """For `Atoms` or a filter of them, with `size` variables. Anything else gets a multiple of the identity.

    A cell filter relies on its steps being sums of its forces, so its variables get such a multiple too.
    """
    is_subset = type(system) is Filter
    atoms = system.atoms if is_subset or isinstance(system, UnitCellFilter) else system
    if not isinstance(atoms, Atoms):
        return np.full(size, _STIFFNESS)
    (matrix, of_strain), P = _springs(atoms), _projection(atoms)
    fixed = sp.eye_array(P.shape[0]) - P
    matrix = sp.csr_array(P.T @ matrix @ P + _STIFFNESS * fixed.T @ fixed)
    if is_subset:
        shown = np.arange(P.shape[0]).reshape(-1, 3)[system.index].ravel()
        return matrix[shown][:, shown]
    if atoms is system:
        return matrix
    factor = getattr(system, "exp_cell_factor", system.cell_factor)
    return sp.block_diag([matrix, of_strain / factor**2 * sp.eye_array(9)], "csr")
