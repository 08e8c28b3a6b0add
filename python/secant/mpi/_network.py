"""The messages between ranks, and how one rank's error becomes everyone's."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from secant import _native
from secant._plugins.base import BuiltIn, Rule, StepPolicy
from secant._types import Array
from secant.mpi._interrupts import allow_interrupts, check_interrupt, interrupts_held

#: The number of a status, and its cause.
Halt = tuple[int, str]
#: In bytes. Open MPI refuses a message of 2 GiB, whose count does not fit in a C `int`.
LONGEST_MESSAGE = 1 << 30


class Network(NamedTuple):
    """What the engine calls."""

    rank: int
    ranks: int
    comm: Any
    longest_message: int
    allreduce: Callable[[Array], None]
    alltoall: Callable[[Array, Array], None]
    send: Callable[[Array, int], Any]
    receive: Callable[[Array, int], Any]
    wait_all: Callable[[list[Any]], Any]
    share: Callable[[BaseException | Halt | None], Halt | None]
    check_interrupt: Callable[[], None]


def _portable(error: BaseException) -> BaseException:
    """The exception if it survives pickling, or else its text."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy


def share(comm: Any, own: BaseException | Halt | None) -> Halt | None:
    """Raises on every rank if any has an exception. Otherwise returns the first rank's status, if any has one."""
    troubles = comm.allgather(_portable(own) if isinstance(own, BaseException) else own)
    if isinstance(own, BaseException):
        raise own
    for rank, trouble in enumerate(troubles):
        if isinstance(trouble, BaseException):
            trouble.add_note(f"raised on rank {rank}")
            raise trouble
    return next(
        ((trouble[0], f"on rank {rank}, {trouble[1]}") for rank, trouble in enumerate(troubles) if trouble), None
    )


@contextmanager
def collectively(comm: Any) -> Iterator[None]:
    """For work that sends no message: if it fails on one rank, it fails on all."""
    try:
        allow_interrupts(True)
        yield
        allow_interrupts(False)
    except GeneratorExit:
        # Under a tracer, Ctrl-C can be raised on the way out of the block, which closes this generator.
        with suppress(KeyboardInterrupt):
            share(comm, KeyboardInterrupt())
        raise
    except BaseException as error:
        allow_interrupts(False)
        share(comm, error)
    share(comm, None)


@contextmanager
def own_communicator(comm: Any) -> Iterator[Any]:
    """A copy, which keeps Secant's messages apart from the user's. Ctrl-C is held while it lasts."""
    try:
        from mpi4py import MPI
    except ImportError:
        raise ImportError("secant.mpi needs mpi4py: install it, or Secant's mpi extra") from None
    with interrupts_held():
        own = (MPI.COMM_WORLD if comm is None else comm).Dup()
        try:
            yield own
        finally:
            own.Free()


def same_everywhere(comm: Any, settings: dict[str, Any]) -> None:
    """Ranks that differ here would make different calls, and wait for each other."""
    gathered = comm.allgather(settings)
    for name in settings:
        for rank, theirs in enumerate(gathered):
            if theirs[name] != gathered[0][name]:
                raise ValueError(
                    f"{name} must be the same on every rank, "
                    f"but it is {gathered[0][name]} on rank 0 and {theirs[name]} on rank {rank}"
                )


def described(method: Rule | StepPolicy) -> str:
    """Enough to tell whether two ranks would make the same calls."""
    fields = vars(method).items() if isinstance(method, BuiltIn) else ()
    values = (f"{name}={'a function' if callable(value) else value}" for name, value in fields)
    return f"{type(method).__name__}({', '.join(values)})"


def network(comm: Any) -> Network:
    from mpi4py import MPI

    return Network(
        rank=comm.rank,
        ranks=comm.size,
        comm=comm,
        longest_message=LONGEST_MESSAGE,
        allreduce=partial(comm.Allreduce, MPI.IN_PLACE),
        alltoall=comm.Alltoall,
        send=comm.Isend,
        receive=comm.Irecv,
        wait_all=MPI.Request.Waitall,
        share=partial(share, comm),
        check_interrupt=check_interrupt,
    )


def share_of_machine(comm: Any) -> tuple[int, int]:
    """The cores that are this rank's to use, and how many ranks share its machine."""
    from mpi4py import MPI

    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    allowed = machine.allgather(mine)
    machine.Free()
    return max(_native.cores() // sum(bool(mine & cores) for cores in allowed), 1), len(allowed)
