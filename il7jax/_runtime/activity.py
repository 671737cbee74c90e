"""A record of what the engine is busy with, for progress messages, and a way to let Ctrl-C interrupt compiling."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

COMPILING = "compiling"
Result = TypeVar("Result")


class Activity(NamedTuple):
    """A step that is under way. `standing` says in words what has been reached so far, if anything has."""

    what: str
    began: float
    standing: Callable[[], str] = str


_under_way: list[Activity] = []


@contextmanager
def doing(what: str, standing: Callable[[], str] = str) -> Iterator[None]:
    activity = Activity(what, time.monotonic(), standing)
    _under_way.append(activity)
    try:
        yield
    finally:
        _under_way.remove(activity)


def under_way() -> list[Activity]:
    """The activities that are in progress in all threads, the oldest first."""
    return list(_under_way)


def interruptible(work: Callable[[], Result]) -> Result:
    """Run `work` so that Ctrl-C can end the wait for it.

    Python cannot raise KeyboardInterrupt inside the compiler, so the main thread waits while another thread works.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    helper = ThreadPoolExecutor(1, thread_name_prefix="il7jax-compiler")
    try:
        return helper.submit(work).result()
    finally:
        helper.shutdown(wait=False)
