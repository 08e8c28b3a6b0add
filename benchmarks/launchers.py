"""The commands that start Python on several MPI ranks."""

import sys
from pathlib import Path


def on_ranks(ranks: int) -> list[str]:
    """This Python, under the launcher that the `mpich` wheel puts beside it."""
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), sys.executable]
