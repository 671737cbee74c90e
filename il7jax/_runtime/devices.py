"""Where kernels run, and how many patients go through at once.

A chunk is the batch of patients that one call of a kernel handles. Each of its patients fills one lane.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from il7jax._errors import InputError, unknown
from il7jax._runtime.backends import devices_of, free_bytes, start_up_error
from il7jax._runtime.blas import one_blas_thread
from il7jax._runtime.forks import refuse_a_forked_process

DEVICES = ("auto", "cpu", "gpu")
# Wide chunks hide each operation's overhead, and narrow ones leave no core idle in a small study.
_CPU_LANES, _FEW_CPU_LANES = 32, 16
_BYTES_FOR_A_CORE = 2**26
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Devices:
    """The devices of one kind. A chunk's arrays have a first axis with one entry for each.

    Attributes:
        free_bytes: the free memory of the fullest card. It is read once, so that a task's arrays keep their shapes.
    """

    members: tuple[Any, ...]
    free_bytes: int = field(default=0, compare=False)

    def __repr__(self) -> str:
        kind = self.members[0].device_kind
        return kind if len(self.members) == 1 else f"{len(self.members)} x {kind}"

    @property
    def on_cpu(self) -> bool:
        return self.members[0].platform == "cpu"

    def first(self) -> "Devices":
        return replace(self, members=self.members[:1])

    def sharding(self, split: bool) -> Any:
        if len(self.members) == 1:
            return jax.sharding.make_single_device_sharding(self.members[0])
        mesh = Mesh(np.array(self.members), ("devices",))
        return NamedSharding(mesh, PartitionSpec("devices") if split else PartitionSpec())

    def put(self, arrays: Any, split: bool = True) -> Any:
        refuse_a_forked_process()
        with jax.enable_x64(True):
            return jax.device_put(arrays, self.sharding(split))

    def spread(self, kernel: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """Make `kernel(shared, own)` run on each device, on its entry of `own`."""

        def on_one(shared: Any, own: Any) -> Any:
            return jax.tree.map(lambda a: a[None], kernel(shared, jax.tree.map(lambda a: a[0], own)))

        if len(self.members) == 1:
            return on_one
        split = PartitionSpec("devices")
        mesh = self.sharding(True).mesh
        return jax.shard_map(on_one, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)

    def lanes(self, patients: int, bytes_each: int) -> int:
        """How many patients one device takes in one chunk. On a GPU, that is as many as it has room for."""
        if self.on_cpu:
            return _CPU_LANES if patients > 2 * _FEW_CPU_LANES else min(_CPU_LANES, _FEW_CPU_LANES)
        return min(self.room_for(bytes_each), 2 ** int(np.ceil(np.log2(max(patients / len(self.members), 32)))))

    def room_for(self, bytes_each: int) -> int:
        """How many items of this size fit in the memory budget, rounded down to a power of two.

        The budget is a quarter of a card's free memory, or a fixed allowance for one CPU core.
        """
        room = _BYTES_FOR_A_CORE if self.on_cpu else self.free_bytes // 4
        return 2 ** int(np.log2(max(room // bytes_each, 1)))

    @property
    def threads(self) -> int:
        """How many chunks `map` runs at once."""
        return thread_count() if self.on_cpu and len(self.members) == 1 else 1

    def map(self, work: Callable[[Item], Result], chunks: Sequence[Item]) -> list[Result]:
        """Run chunks, one to a core if they share one CPU device. XLA releases the interpreter's lock."""
        refuse_a_forked_process()
        if len(chunks) == 1 or self.threads == 1:
            return [work(chunk) for chunk in chunks]
        with one_blas_thread():
            return list(_pool(self.threads).map(work, chunks))


def find_devices(device: str) -> Devices:
    if device not in DEVICES:
        raise unknown("device", device, DEVICES)
    refuse_a_forked_process()
    if device != "cpu" and (gpus := _gpus()):
        return Devices(gpus, min(map(free_bytes, gpus)))
    if device != "cpu" and (error := start_up_error()):
        if device == "gpu":
            raise InputError(f"The GPU could not be started. Mend that, or use --device cpu. JAX says: {error}")
        warnings.warn(f"The GPU could not be started, so the CPU is used. JAX says: {error}", stacklevel=1)
    if device == "gpu":
        raise InputError(
            'JAX sees no GPU. With an NVIDIA card and driver, install the CUDA build with `pip install ".[cuda]"` '
            "in a clone of il7jax; otherwise use --device cpu."
        )
    if not (cpus := devices_of("cpu")):
        raise InputError(f"JAX has no CPU to compute on. Unset JAX_PLATFORMS. {start_up_error()}".strip())
    return Devices(cpus)


def host() -> Devices:
    """The device for small computations, such as the optimiser's step: the CPU, unless JAX has it disabled."""
    refuse_a_forked_process()
    return Devices(devices_of("cpu")[:1]) if devices_of("cpu") else find_devices("auto").first()


def where_possible(device: str) -> str:
    """The `device` that an earlier run used, or "auto" if that was a GPU and this machine has none."""
    return "auto" if device == "gpu" and not _gpus() else device


def _gpus() -> tuple[Any, ...]:
    return devices_of("gpu")


def whole_number_setting(variable: str, default: int) -> int:
    text = os.environ.get(variable, "").strip()
    if text and not text.isdecimal():
        raise InputError(f"The environment variable {variable} must be a whole number; it is '{text}'.")
    return int(text) if text else default


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return whole_number_setting("IL7JAX_THREADS", 0) or cores


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="il7jax")
