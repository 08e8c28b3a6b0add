"""Type aliases."""

from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

#: Floats, complex numbers, or objects (`Fraction` or `Decimal`).
Array: TypeAlias = NDArray[Any]
Number: TypeAlias = float | Fraction | Decimal
Precision: TypeAlias = int | Literal["exact"] | None
#: An array or nested list, a SciPy sparse matrix, a `LinearOperator`, or a callable.
MatrixLike: TypeAlias = Any
