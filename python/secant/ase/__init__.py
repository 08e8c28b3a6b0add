"""An optimiser for ASE's atoms."""

from importlib.util import find_spec

if find_spec("ase") is None:
    raise ImportError("secant.ase needs ASE: install Secant with its extra, ase")

from secant._public import publish
from secant.ase._optimizer import Optimizer

__all__ = ["Optimizer"]
publish(__name__, [Optimizer])
