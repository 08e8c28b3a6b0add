"""What a reader is asked for, and how it refuses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from secant._errors import FileFormatError
from secant._input.sparse import MOST_ENTRIES
from secant._memory import default_limit

#: A larger matrix must have an entry for every hundred rows, so that a header cannot claim the memory.
_SIZE_ON_TRUST = 10_000_000


@dataclass(frozen=True)
class Request:
    label: str
    wants_matrix: bool
    exact: bool = False
    #: The variable or member to take from a file that holds several.
    name: str | None = None
    decimal: Literal[".", ","] | None = None
    #: The length of the vector, if the caller knows it.
    size: int | None = None

    def error(self, cause: str, line: int | None = None) -> FileFormatError:
        return FileFormatError(f"{self.label}{f', line {line}' if line else ''}: {cause}")

    def check_shape(self, shape: tuple[int, ...], entries: int, line: int | None = None) -> None:
        size = "×".join(map(str, shape))
        if max(*shape, entries) > MOST_ENTRIES:
            raise self.error(
                f"it claims a size of {size} with {entries} entries; the limit for each is {MOST_ENTRIES}", line
            )
        if max(shape) > max(_SIZE_ON_TRUST, 100 * entries):
            raise self.error(
                f"it claims a size of {size} but only {entries} entries, so nearly every row is empty", line
            )

    def check_memory(self, needed: int, what: str) -> None:
        if needed > default_limit():
            raise self.error(
                f"{what} needs about {needed >> 20} MiB, and only {default_limit() >> 20} MiB of memory is free"
            )

    def choose(self, names: Sequence[str], fits: Sequence[bool] = ()) -> int:
        """Which of a file's arrays is meant: the one named, or else `A` or `b`, or else the only one that `fits`."""
        wanted = self.name or ("A" if self.wants_matrix else "b")
        chosen = [at for at, name in enumerate(names) if wanted in (name, name.rpartition(".")[2])]
        if not chosen and self.name is None:
            chosen = [at for at, is_fit in enumerate(fits) if is_fit] or list(range(len(names)))
        if len(chosen) != 1:
            listed = f"it holds the arrays {', '.join(names[:20])}; say which to read, as FILE:NAME or with name="
            raise self.error(listed if names else "it holds no array of numbers")
        return chosen[0]
