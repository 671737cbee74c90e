"""Compile each kernel once: in this process, and across processes through the disk cache."""

import pickle
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from il7jax._runtime import cache as disk
from il7jax._runtime.devices import Devices
from il7jax._runtime.fingerprint import fingerprint

compilations: Counter[str] = Counter()
"""How often this process has compiled each function."""


class Kernel:
    """`function(static, shared, per_device)`, compiled in float64 for each shape that it is called with.

    `per_device` has a first axis over the devices and so has the result; `shared` goes whole to each. Without
    `devices` it is `function(static, *arguments)` on the default device. A kernel that is not `tuned` is compiled
    faster, at some cost in speed.
    """

    def __init__(self, function: Callable[..., Any], static: Hashable, devices: Devices | None, tuned: bool) -> None:
        self._function = function
        self._static = static
        self._devices = devices
        self._tuned = tuned
        self._compiled: dict[tuple, Any] = {}
        self._locks: defaultdict[tuple, threading.Lock] = defaultdict(threading.Lock)

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return self.compiled(*arguments)(*arguments)

    def jitted(self) -> Any:
        bound = partial(self._function, self._static)
        if self._devices is None:
            return jax.jit(bound)
        shardings = self._devices.sharding(False), self._devices.sharding(True)
        return jax.jit(self._devices.spread(bound), in_shardings=shardings, out_shardings=shardings[1])

    def compiled(self, *arguments: Any) -> Any:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._compiled:
            with self._locks[shapes], jax.enable_x64(True):
                if shapes not in self._compiled:
                    self._compiled[shapes] = self._load_or_compile(arguments)
        return self._compiled[shapes]

    def _load_or_compile(self, arguments: tuple) -> Any:
        members = list(self._devices.members if self._devices else jax.local_devices()[:1])
        options = _options(members[0].platform, self._tuned)
        key = self._key(arguments, members, options)
        with disk.claim(key):
            if (loaded := _load(key, members)) is not None:
                return loaded
            compiled = self.jitted().lower(*arguments).compile(options)
            compilations[self._function.__name__] += 1
            # Code that holds a host callback, as a stock diffrax solver's does, cannot be stored.
            with suppress(Exception):
                disk.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled

    def _key(self, arguments: tuple, members: list, options: dict[str, Any]) -> str:
        """All that the compiled code can depend on, besides the libraries and the processor."""
        leaves, structure = jax.tree.flatten(arguments)
        code = self._function.__name__, disk.source_digest(self._function.__module__), disk.source_digest(__name__)
        inputs = str(structure), [jax.typeof(leaf).str_short() for leaf in leaves]
        where = [(member.id, member.device_kind) for member in members]
        return fingerprint((code, self._static, inputs, where, options))


@lru_cache(maxsize=256)
def _kernel(function: Callable[..., Any], static: Hashable, devices: Devices | None, tuned: bool) -> Kernel:
    return Kernel(function, static, devices, tuned)


def kernel(
    function: Callable[..., Any], static: Hashable, devices: Devices | None = None, tuned: bool = True
) -> Kernel:
    """The one kernel of this process for these arguments."""
    return _kernel(function, static, devices, tuned)


def compile_together(calls: Sequence[tuple[Kernel, tuple]], devices: Devices) -> None:
    """Tracing holds the interpreter's lock and compiling does not, so one kernel's hides behind another's."""
    devices.map(lambda call: call[0].compiled(*call[1]), calls)


def _load(key: str, members: list) -> Any:
    if stored := disk.read(key):
        with suppress(Exception):
            _load_lapack()
            code, inputs, outputs = pickle.loads(stored)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=members[0].client, execution_devices=members
            )
    return None


@cache
def _options(platform: str, tuned: bool) -> dict[str, Any]:
    """Those of these CPU options that this XLA knows."""
    # YNNPACK writes out the broadcasts inside small reductions, which slows a Hessian by a quarter.
    # In JAX 0.10.2 it can also give wrong sums.
    wanted: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    wanted["xla_cpu_prefer_vector_width"] = 512  # the default leaves half of AVX-512 idle, which costs a fifth
    if not tuned:
        # The older emitters compile in two thirds of the time, and lose only on the largest loops.
        wanted["xla_cpu_use_fusion_emitters"] = False
    known = {}
    for name, value in wanted.items() if platform == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


@cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it lowers a call to it. Stored code skips lowering, and would crash without."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
