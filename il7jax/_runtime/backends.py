"""Starting JAX's back ends, and asking a card how much of its memory is free."""

import ctypes
from functools import cache
from typing import Any

import jax
from jax.extend.backend import backends


@cache
def start_up_error() -> str:
    """Start the back ends, and return why one of them failed, if any did.

    JAX raises that error only once, to its first caller. Later callers find just the back ends that did start.
    """
    try:
        backends()
    except RuntimeError as error:
        return str(error)
    return ""


def devices_of(platform: str) -> tuple[Any, ...]:
    """This process's devices on the platform "cpu" or "gpu". There are none if JAX lacks that platform."""
    start_up_error()
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        return ()


def free_bytes(card: Any) -> int:
    """The memory that new arrays can take on a card, which other processes may share.

    JAX knows only its own pool, whose limit is a share of the card's whole memory.
    """
    pool = card.memory_stats() or {}
    reachable = pool.get("bytes_limit", 2**32)
    if "cuda" in card.client.platform_version.lower():
        reachable = min(reachable, pool.get("pool_bytes", 0) + _unclaimed_bytes(card.local_hardware_id))
    return reachable - pool.get("bytes_in_use", 0)


def _unclaimed_bytes(number: int) -> int:
    """The memory of a CUDA card that no process holds, from the driver that JAX has loaded."""
    driver = ctypes.CDLL("libcuda.so.1")
    card = ctypes.c_int()
    context = ctypes.c_void_p()
    free = ctypes.c_size_t()
    driver.cuDeviceGet(ctypes.byref(card), number)
    driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), card)
    driver.cuCtxPushCurrent_v2(context)
    driver.cuMemGetInfo_v2(ctypes.byref(free), ctypes.byref(ctypes.c_size_t()))
    driver.cuCtxPopCurrent_v2(ctypes.byref(context))
    driver.cuDevicePrimaryCtxRelease_v2(card)
    return free.value
