"""Threads, `fork` and Ctrl-C."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import secant
from secant import _memory, gallery
from support import python

posix_only = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")


def test_solves_from_many_threads_share_a_rule():
    A, rule = gallery.grid((120, 120)), secant.rules.LBFGS(memory=3)
    sides = np.random.default_rng(0).standard_normal((8, A.shape[0]))

    def solve(b):
        return secant.solve(A, b, rule=rule, rtol=1e-4).x

    with ThreadPoolExecutor(8) as pool:
        assert np.array_equal(list(pool.map(solve, sides)), list(map(solve, sides)))


@posix_only
def test_a_forked_child_solves_while_its_parent_is_busy():
    code = """
import os, threading, numpy as np, secant
A, b = secant.gallery.grid((200, 200)), np.ones(40_000)
expected = secant.solve(A, b).x
busy = threading.Thread(target=lambda: secant.solve(A, b, rule="cg", rtol=0, maxiter=3000))
busy.start()
for _ in range(3):
    if (child := os.fork()) == 0:
        os._exit(int(not np.array_equal(secant.solve(A, b).x, expected)))
    print(os.waitpid(child, 0)[1])
"""
    assert python(code).split() == ["0"] * 3


@posix_only
@pytest.mark.parametrize(
    "call",
    [
        "solve(A, b, rule='cg', rtol=0, maxiter=10**9)",
        "solve(lambda v: A @ v, b, rule='l-bfgs', rtol=0, maxiter=10**9)",
        "solve(A, np.outer(b, [1, 2]), rule='cg', rtol=0, maxiter=10**9)",
        "solve(gallery.grid((20, 20)), b[:400], precision='exact')",
    ],
)
def test_ctrl_c_carries_the_partial_result(call):
    """The signal comes from another thread, which also shows that the GIL is released."""
    code = f"""
import os, signal, threading, numpy as np
from secant import gallery, solve
signal.signal(signal.SIGINT, signal.default_int_handler)
A, b = gallery.grid((200, 200)), np.ones(40_000)
solve([[1]], [1])
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    {call}
except KeyboardInterrupt as error:
    print(error.result.status, error.result.iterations > 0, bool(error.result.x.any()))
"""
    assert python(code).split() == ["stopped", "True", "True"]


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/jobs/mine\n",
            "sys/fs/cgroup/jobs/mine/memory.max": "max\n",
            "sys/fs/cgroup/jobs/memory.max": "5000\n",
            "sys/fs/cgroup/jobs/memory.current": "1000\n",
        },
        {"proc/self/cgroup": "4:memory:/\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000\n"},
        {"proc/self/limits": "Max address space   5024   unlimited  bytes\n", "proc/self/status": "VmSize:\t 1 kB\n"},
    ],
)
def test_the_default_memory_limit_respects_the_tightest_bound(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(_memory.free_memory(tmp_path)) == 4000
