"""Refusing to compute in a process that was forked after JAX had started. This file does not import JAX.

JAX's threads do not survive a fork, so the child would wait for them for ever.
"""

import os
import sys
import threading

from il7jax._errors import InputError

_lost_its_threads = threading.Event()


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_the_fork)


def _note_the_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")
    # JAX's own query takes a lock, which another thread may have held at the fork.
    if getattr(bridge, "_backends", None):
        _lost_its_threads.set()


def refuse_a_forked_process() -> None:
    if _lost_its_threads.is_set():
        raise InputError(
            "This process was forked from one in which JAX had started, and JAX cannot compute in it. Start the "
            'workers with multiprocessing.get_context("spawn"), or give a study --workers N.'
        )
