"""How much memory a solve may take when the user does not say."""

import functools
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SHARE = 0.75
#: Assumed where the system does not tell.
_FALLBACK = 8 << 30


def default_limit() -> int:
    """Three quarters of what the machine, the cgroup and the address-space limit leave free."""
    return _limit_during(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _limit_during(second: int) -> int:
    return int(_SHARE * max(0, min(free_memory(Path("/")), default=_FALLBACK)))


def free_memory(root: Path) -> Iterator[int]:
    """Each bound that the system below `root` shows, in bytes."""
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if available := _number(root / "proc/meminfo", "MemAvailable:"):
        yield 1024 * available
    if address_space := _number(root / "proc/self/limits", "Max address space"):
        yield address_space - 1024 * _number(root / "proc/self/status", "VmSize:")
    for controllers, group in re.findall(r"^\d+:(memory|):/(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE):
        limit, usage = (
            ("memory.limit_in_bytes", "memory.usage_in_bytes") if controllers else ("memory.max", "memory.current")
        )
        for ancestor in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / controllers / ancestor
            if most := _number(folder / limit):
                # The kernel gives up inactive file pages before it kills anything.
                yield most - _number(folder / usage) + _number(folder / "memory.stat", "inactive_file")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _number(path: Path, label: str = "") -> int:
    """The number after `label` at the start of a line; 0 if there is none."""
    found = re.search(rf"^{label}\s*(\d+)", _text(path), re.MULTILINE)
    return int(found[1]) if found else 0
