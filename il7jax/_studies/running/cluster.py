"""Refits on Dask workers. Dask does the scheduling, and runs again what a lost worker held."""

import logging
import pickle
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

from il7jax._errors import InputError
from il7jax._results.files import versions
from il7jax._runtime.environment import THREAD_COUNTS
from il7jax._studies.running.journal import Record

Task = Callable[[Any, Sequence[Sequence]], list[Record]]
"""A pure function that takes a study's shared context and a list of jobs, and returns a record for each job.

A job is a list of arguments that can be written as JSON.
"""
_GROUPS_FOR_A_WORKER = 4  # so that the workers end together
_UNKNOWN_WORKERS = 64
_LOOPBACK = "127.0.0.1"


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError('Workers need Dask. Install it with `pip install "dask[distributed]"`, or run without them.')


@contextmanager
def connected(workers: int | None, client: Any) -> Iterator[Any]:
    """Yield a Dask client: for new local workers, for the scheduler at an address, or the caller's own.

    The caller's own client is left open afterwards.
    """
    from distributed import Client, LocalCluster

    if workers is not None:
        private = f"{_LOOPBACK}:0"
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=private,
            scheduler_kwargs={"dashboard_address": private},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            env={"IL7JAX_THREADS": "1"} | dict.fromkeys(THREAD_COUNTS, "1"),
        )
        with cluster, Client(cluster, set_as_default=False) as own:
            yield own
    elif isinstance(client, str):
        try:
            own = Client(client, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {client}: {error}. Check the address.") from error
        with own:
            yield own
    else:
        yield client


def completed(
    client: Any, task: Task, context: Any, jobs: Mapping[str, Sequence], largest_group: int
) -> Generator[dict[str, Record], None, None]:
    """Run the jobs on the cluster in groups, and yield each group's records, by key, as it finishes."""
    import cloudpickle
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError

    # The context is a task's result and not scattered data, so that the scheduler can restore it if its holder dies.
    packed = client.submit(bytes, cloudpickle.dumps(context), pure=False)
    ours = versions()["il7jax"]
    # A cluster that has no workers yet may soon have many.
    workers = sum(client.nthreads().values()) or _UNKNOWN_WORKERS
    size, names = min(-(-len(jobs) // (_GROUPS_FOR_A_WORKER * workers)), largest_group), list(jobs)
    groups = (names[first : first + size] for first in range(0, len(names), size))
    keys = {client.submit(_work, task, packed, ours, [jobs[key] for key in own], pure=False): own for own in groups}
    try:
        # Each result is fetched as it comes, so that one which is lost with its worker holds up no other.
        for future, records in as_completed(list(keys), loop=client.loop, with_results=True):
            if isinstance(records, BaseException):
                raise records
            # Dask computes a result again whenever its worker is lost, for as long as a future holds it.
            future.release()
            yield dict(zip(keys.pop(future), records, strict=True))
    except (KilledWorker, FutureCancelledError) as error:
        raise InputError(
            f"The cluster gave up a refit: {error} Check that its scheduler is running and that its workers have "
            "il7jax and enough memory, then run this again."
        ) from error
    finally:
        if client.status == "running":
            client.cancel([packed, *keys])


def _work(task: Task, packed: bytes, version: str, jobs: Sequence[Sequence]) -> list[Record]:
    if (theirs := versions()["il7jax"]) != version:
        raise InputError(f"A worker has il7jax {theirs}, and this is {version}. Install the same on both.")
    return task(_unpacked(packed, threading.get_ident()), jobs)


@lru_cache(maxsize=16)
def _unpacked(packed: bytes, thread: int) -> Any:
    """Unpickle the context once for each thread.

    Threads cannot share a context, because a likelihood keeps the time grid that it last used.
    """
    return pickle.loads(packed)
