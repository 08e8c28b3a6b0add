"""Threads, `fork`, Ctrl-C, exit, and the limits of the process."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import secant
import threadpoolctl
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
        {"proc/self/limits": "Max data size   5024   unlimited  bytes\n", "proc/self/status": "VmData:\t 1 kB\n"},
        {
            "proc/self/cgroup": "4:memory:/job/task\n",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/job/memory.stat": "active_file 0\ntotal_inactive_file 3000\ntotal_active_file 1000",
        },
        {
            "proc/self/cgroup": "0::/\n",
            "sys/fs/cgroup/memory.max": "max\n",
            "sys/fs/cgroup/memory.high": "5000\n",
            "sys/fs/cgroup/memory.current": "5000\n",
            "sys/fs/cgroup/memory.stat": "anon 1000\ninactive_file 500\nactive_file 3500\n",
        },
    ],
)
def test_the_default_memory_limit_respects_the_tightest_bound(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(_memory.free_memory(tmp_path)) == 4000


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@linux_only
def test_a_failed_allocation_never_ends_the_process():
    code = """
import collections, os, re, resource, numpy as np, secant
A, b = secant.gallery.grid((300, 300)), np.ones(90_000)
kept, ends = [], collections.Counter()
calls = [{"rule": "bfgs"}, {}, {"M": "cholesky"}, {"M": "ichol"}, {"M": "multigrid"},
         {"M": "nystrom:rank=20"}, {"callback": kept.append}]
for options in calls:
    for spare in (1, 10, 20, 45, 90, 160):
        if (child := os.fork()) == 0:
            used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
            resource.setrlimit(resource.RLIMIT_AS, (used + (spare << 20),) * 2)
            try:
                secant.solve(A, b, memory_limit=8e9, maxiter=150, **options)
            except MemoryError:
                os._exit(7)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert set(python(code, OPENBLAS_NUM_THREADS="1").split()) == {"0", "7"}


@linux_only
def test_a_limit_of_the_process_is_not_divided_among_ranks():
    code = """
import resource, psutil
from secant._memory import limit_among
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (200 << 20),) * 2)
print(limit_among(2) >> 20)
"""
    assert 140 < int(python(code)) <= 150


@linux_only
@pytest.mark.skipif(secant._native.cores() < 2, reason="needs two cores")
@pytest.mark.parametrize(
    ("limit", "is_alone"),
    [
        ("pass", False),
        ("os.environ['OMP_NUM_THREADS'] = '1'", True),
        ("threadpoolctl.threadpool_limits(1)", True),
        ("threadpoolctl.threadpool_limits(1).restore_original_limits()", False),
        ("secant._native.cores(); os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})", True),
    ],
)
def test_the_default_threads_keep_to_the_limits(limit, is_alone):
    code = f"""
import glob, os, numpy as np, secant, threadpoolctl
{limit}
secant.solve(secant.gallery.grid((200, 200)), np.ones(40_000), rule="cg", rtol=0, maxiter=50)
print(sum(open(name).read() == "secant\\n" for name in glob.glob("/proc/self/task/*/comm")))
"""
    assert (int(python(code, OMP_NUM_THREADS="")) == 0) == is_alone


def test_threadpoolctl_lists_secant():
    (entry,) = threadpoolctl.ThreadpoolController().select(user_api="secant").info()
    assert entry["version"] == secant.__version__


@pytest.mark.parametrize(
    "call",
    [
        "solve(lambda v: A @ v, b, rule='cg', rtol=0, maxiter=10**9)",
        "solve(A, b, callback=lambda state: time.sleep(0.01))",
        "solve(A, b, rule='cg', rtol=0, maxiter=10**9)",
        "solve(gallery.rational(5), b[:5])",
        "minimize(lambda x: (x @ (A @ x), 2 * (A @ x)), b, jac=True)",
    ],
)
def test_exit_while_a_daemon_thread_solves(call):
    code = f"""
import threading, time, numpy as np
from secant import gallery, minimize, solve
A, b = gallery.grid((100, 100)), np.ones(10_000)
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.1)
def work():
    while True:
        {call}
np.lingers = Slow()
threading.Thread(target=work, daemon=True).start()
time.sleep(0.3)
print("done")
"""
    assert python(code) == "done\n"
