"""Compile each kernel once: in this process, and across processes through the disk cache."""

import gc
import pickle
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from il7jax import _linalg as linalg
from il7jax._errors import InputError
from il7jax._runtime import cache as disk
from il7jax._runtime.activity import COMPILING, doing, interruptible
from il7jax._runtime.devices import Devices, host, thread_count
from il7jax._runtime.fingerprint import fingerprint
from il7jax._runtime.forks import refuse_a_forked_process
from il7jax._runtime.whole_loops import compile_with_whole_loops

compilations: Counter[str] = Counter()
"""How often this process has compiled each function."""
LOOPS_IN_GRAPHS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUSTOM_CALL,CUBLAS,CUBLASLT,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}
"""XLA options that put a kernel's loops in a CUDA graph, so that the card does not wait for the host as it loops."""
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED"
_graphs_refused = threading.Event()
_tracing = threading.Lock()
"""JAX fails with "Store occupied" if two threads are the first to differentiate one rule, such as `logaddexp`'s."""


class Kernel:
    """`function(static, shared, per_device)`, compiled in float64 for each shape that it is called with.

    `per_device` has a first axis over the devices and so has the result; `shared` goes whole to each. A kernel that is
    not `spread` is `function(static, *arguments)` on the first device. One that is not `tuned` is compiled faster, at
    some cost in speed.
    """

    def __init__(
        self, function: Callable[..., Any], static: Hashable, devices: Devices, tuned: bool, spread: bool
    ) -> None:
        self._function = function
        self._static = static
        self._devices = devices if spread else devices.first()
        self._tuned = tuned
        self._spread = spread
        self._compiled: dict[tuple, Any] = {}
        self._locks: defaultdict[tuple, threading.Lock] = defaultdict(threading.Lock)

    def __call__(self, *arguments: Any) -> Any:
        refuse_a_forked_process()
        with jax.enable_x64(True), _naming_a_full_card():
            return self.compiled(*arguments)(*arguments)

    def jitted(self) -> Any:
        devices = self._devices

        def bound(*arguments: Any) -> Any:
            with linalg.written_out(not devices.on_cpu):
                return self._function(self._static, *arguments)

        whole, split = devices.sharding(False), devices.sharding(True)
        if not self._spread:
            return jax.jit(bound, in_shardings=whole, out_shardings=whole)
        return jax.jit(devices.spread(bound), in_shardings=(whole, split), out_shardings=split)

    def compiled(self, *arguments: Any) -> Any:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._compiled:
            interruptible(partial(self._prepare, shapes, arguments))
        return self._compiled[shapes]

    def _prepare(self, shapes: tuple, arguments: tuple) -> None:
        with self._locks[shapes], jax.enable_x64(True), doing(COMPILING):
            if shapes not in self._compiled:
                self._compiled[shapes] = self._working_code(arguments)

    def _working_code(self, arguments: tuple) -> Any:
        """Load or compile code that runs on these devices.

        A GPU driver may refuse loops in CUDA graphs only when they run. XLA records a graph on the first run, and
        updates it by another path when its arrays have moved. So the test is two runs, whose results lie apart.
        """
        if self._devices.on_cpu:
            return self._load_or_compile(arguments, _cpu_options(self._tuned))
        if not _graphs_refused.is_set():
            try:
                compiled = self._load_or_compile(arguments, LOOPS_IN_GRAPHS)
                jax.block_until_ready([compiled(*arguments), compiled(*arguments)])
                return compiled
            except jax.errors.JaxRuntimeError as error:
                if _OUT_OF_MEMORY in str(error):
                    raise
                _graphs_refused.set()
                warnings.warn(f"The GPU refused loops in CUDA graphs, so it will be slower: {error}", stacklevel=1)
        return self._load_or_compile(arguments, {})

    def _load_or_compile(self, arguments: tuple, options: dict[str, Any]) -> Any:
        members = list(self._devices.members)
        key = self._key(arguments, members, options)
        with disk.claim(key):
            if (loaded := _load(key, members)) is not None:
                return loaded
            if self._devices.on_cpu and thread_count() == 1:
                options = options | _known({"xla_cpu_parallel_codegen_split_count": 1})
            with jax.default_device(host().members[0]):
                with _tracing, _no_garbage_collection():
                    traced = self.jitted().trace(*arguments)
                lowered, one_cpu = traced.lower(), self._devices.on_cpu and len(members) == 1
                compiled = compile_with_whole_loops(lowered, options) if one_cpu else lowered.compile(options)
            compilations[self._function.__name__] += 1
            # Code that holds a host callback, as a stock diffrax solver's does, cannot be stored.
            with suppress(Exception):
                disk.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled

    def _key(self, arguments: tuple, members: list, options: dict[str, Any]) -> str:
        """All that the compiled code can depend on, besides the libraries and the processor."""
        leaves, structure = jax.tree.flatten(arguments)
        code = self._function.__name__, disk.source_digest(self._function.__module__), disk.source_digest(__name__)
        inputs = str(structure), [jax.typeof(leaf).str_short() for leaf in leaves], self._spread
        where = [(member.id, member.device_kind) for member in members]
        return fingerprint((code, self._static, inputs, where, options))


_kernel = lru_cache(maxsize=256)(Kernel)


def kernel(function: Callable[..., Any], static: Hashable, devices: Devices, tuned: bool = True) -> Kernel:
    """The `Kernel` that spreads `function` over the devices. Equal arguments give the same object."""
    return _kernel(function, static, devices, tuned, True)


def plain_kernel(function: Callable[..., Any], static: Hashable, devices: Devices | None = None) -> Kernel:
    """A `Kernel` that is neither spread nor tuned. Without `devices` it runs on the CPU, and uses no GPU."""
    return _kernel(function, static, devices or host(), False, False)


def compile_together(calls: Sequence[tuple[Kernel, tuple]], devices: Devices) -> None:
    """Compile several kernels side by side. They are traced one at a time, while the others compile."""
    devices.map(lambda call: call[0].compiled(*call[1]), calls)


@contextmanager
def _naming_a_full_card() -> Iterator[None]:
    """Another process may have taken the memory that was free when the work was divided."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if _OUT_OF_MEMORY not in str(error):
            raise
        raise InputError(
            "The device ran out of memory. Run again, and the work is divided to fit what is free then. "
            f"If a GPU has too little, use --device cpu. JAX says: {error}"
        ) from error


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects that stay alive, and Python would search them for cycles again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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
def _cpu_options(tuned: bool) -> dict[str, Any]:
    # YNNPACK writes out the broadcasts inside small reductions, which slows a Hessian by a quarter.
    # In JAX 0.10.2 it can also give wrong sums.
    wanted: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    wanted["xla_cpu_prefer_vector_width"] = 512  # the default leaves half of AVX-512 idle, which costs a fifth
    if not tuned:
        # The older emitters compile in two thirds of the time, and lose only on the largest loops.
        wanted["xla_cpu_use_fusion_emitters"] = False
        wanted["xla_backend_optimization_level"] = 1  # saves a quarter of the compiling, and the code is as fast
    return _known(wanted)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Keep only the CPU compiler options that the installed XLA accepts."""
    known = {}
    for name, value in options.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, out_shardings=host().sharding(False)).lower().compile({name: value})
            known[name] = value
    return known


@cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it lowers a call to it. Stored code skips lowering, and would crash without."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
