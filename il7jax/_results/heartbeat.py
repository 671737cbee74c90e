"""A line on standard error, now and then, that says what a long step is doing and for how long."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from il7jax._runtime.activity import COMPILING, Activity, under_way

SECONDS_BETWEEN_LINES = 10.0
_beating = threading.Lock()


def is_watched() -> bool:
    """Whether a person is likely to be waiting: at a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def heartbeat(shown: bool = True) -> Iterator[None]:
    """Print a line about the current step every ten seconds while the block runs. A nested call does nothing."""
    if not (shown and _beating.acquire(blocking=False)):
        yield
        return
    stop = threading.Event()
    thread = threading.Thread(target=_beat, args=[stop], name="il7jax-heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        _beating.release()


def _beat(stop: threading.Event) -> None:
    while not stop.wait(SECONDS_BETWEEN_LINES):
        if line := describe(under_way(), time.monotonic()):
            print(line, file=sys.stderr, flush=True)


def describe(activities: Sequence[Activity], now: float) -> str:
    """The line about the step that has been running longest. It is empty if that step has only just begun."""
    if not activities or now - activities[0].began < SECONDS_BETWEEN_LINES / 2:
        return ""
    oldest = activities[0]
    compiling = oldest.what != COMPILING and any(activity.what == COMPILING for activity in activities)
    remark = " (compiling, which is needed only once)" * compiling
    return f"Still {oldest.what}, after {now - oldest.began:.0f} s{remark}\n{oldest.standing()}".rstrip()
