"""Chunks, several devices and the GPU."""

import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from support import REFERENCE, ROOT, SLOW
from threadpoolctl import threadpool_info, threadpool_limits

import il7jax
from il7jax._fit.climb import optimiser_step
from il7jax._fitted.driver import build_problem
from il7jax._il7.models import MODELS
from il7jax._marginal.evaluate import kernel_calls
from il7jax._optimize.state import Goal, init
from il7jax._runtime import backends
from il7jax._runtime.kernels import plain_kernel

pytestmark = SLOW


def test_several_devices_and_another_chunk_size_give_the_same_fit():
    script = """
import json, sys; sys.path.insert(0, "tests")
import il7jax, linear_gaussian as line
il7jax.fit
il7jax._runtime.devices._CPU_LANES = 3
fit = il7jax.fit(line.line_table(), line.LINE, device="cpu")
extra = {"predictions": fit.predictions["individual"].tolist(), "il7": il7jax.loglik(sys.argv[1], device="cpu").loglik}
print(json.dumps(fit.to_dict() | extra))
"""
    command, environment = [sys.executable, "-c", script, REFERENCE / "awkward.csv"], {"JAX_NUM_CPU_DEVICES": "4"}
    sharded = json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))
    fit = il7jax.fit(line_table(), LINE)
    assert sharded["numerics"]["device"] == "4 x cpu"
    for column in ("estimate", "sd"):
        np.testing.assert_allclose(
            [row[column] for row in sharded["parameters"].values()], fit.parameters[column], 1e-9
        )
    np.testing.assert_allclose(sharded["predictions"], fit.predictions["individual"], rtol=1e-9)
    assert sharded["il7"] == pytest.approx(il7jax.loglik(REFERENCE / "awkward.csv").loglik, abs=1e-9)


@pytest.mark.parametrize("lanes", [1, 50])
def test_any_chunk_size_gives_the_same_likelihood(lanes, cohort, monkeypatch):
    usual = il7jax.loglik(cohort).patients
    monkeypatch.setattr("il7jax._runtime.devices._CPU_LANES", lanes)
    np.testing.assert_allclose(il7jax.loglik(cohort).patients, usual, atol=1e-9)


def test_one_long_patient_lengthens_one_chunk(cohort):
    long = pd.DataFrame({"id": "long", "day": np.arange(1000.0), "cd4": 300.0})
    problem = build_problem(pd.concat([cohort.to_frame(), long]), "cycle")[0]
    batches = problem.packed.at(problem.system.working(problem.values), 0).batches
    assert [batch.rows.shape[2] for batch in batches] == [2048] + [128] * 4


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu_says_what_to_install(cli):
    ran = cli("fit", "--example", "--device", "gpu")
    assert ran.status == 2 and ".[cuda]" in ran.err


@pytest.mark.parametrize("model", MODELS)
def test_the_step_the_hessian_and_the_mode_search_lower_for_cuda(model):
    problem = build_problem(REFERENCE / "awkward.csv", model)[0]
    x, goal = problem.system.working(problem.values), Goal(1e-6)
    state = init(x[list(problem.density.active)], goal)
    step = plain_kernel(optimiser_step, None), (problem.objective(problem.free).space, goal, state, state.point)
    for compiled, arguments in (*kernel_calls(problem.packed, x, problem.resolution, (1, 2)), step):
        with jax.enable_x64(True):
            text = jax.export.export(compiled.jitted(), platforms=["cuda"])(*arguments).mlir_module()
        assert "f64" in text and not re.search("callback|lapack|outfeed", text)


def in_a_new_process(script, *arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_PYTHON", "JAX_PLAT"))}
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, 'tests')\n{script}", *map(str, arguments)]
    return subprocess.check_output(command, cwd=ROOT, env=inherited | environment, text=True).splitlines()[-1]


def test_a_command_on_the_cpu_opens_no_card_and_no_process_reserves_one():
    script = """
import atexit, os
from il7jax._cli.main import main
atexit.register(lambda: print(sys.modules["jax"].config.jax_platforms, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]))
main(["loglik", "--example", "--params", "paper", "--device", "cpu"])
"""
    assert in_a_new_process(script) == "cpu false"


def test_work_on_the_cpu_leaves_the_default_device_alone():
    """A second CPU device stands in for the card, which JAX would make its default."""
    script = """
import jax, il7jax, linear_gaussian as line
from il7jax._fit import problem
from il7jax._runtime import devices, kernels
first, card = jax.local_devices()
jax.config.update("jax_default_device", card)
problem.find_devices = lambda _: devices.Devices((first,))
used, call = set(), kernels.Kernel.__call__
def watched(*arguments):
    found = call(*arguments)
    used.update(device.id for array in jax.live_arrays() for device in array.devices())
    return found
kernels.Kernel.__call__ = watched
il7jax.bootstrap(il7jax.fit(line.line_table(), line.LINE, priors={"level": (0, 9)}), replicates=2)
print(used)
"""
    assert in_a_new_process(script, JAX_NUM_CPU_DEVICES="2") == "{0}"


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="it counts threads as Linux lists them")
def test_one_thread_is_all_that_the_libraries_get():
    script = """
import il7jax, linear_gaussian as line, pathlib
il7jax.fit(line.line_table(40), line.LINE)
names = [(task / "comm").read_text() for task in pathlib.Path("/proc/self/task").iterdir()]
print(sum("XLAEigen" in name for name in names), __import__("threading").active_count())
"""
    assert in_a_new_process(script, IL7JAX_THREADS="1", OPENBLAS_NUM_THREADS="1") == "1 1"


def test_a_fit_keeps_blas_to_one_thread_and_then_gives_the_users_setting_back():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    il7jax.fit(line_table(), LINE)
    with threadpool_limits(2, "blas"):
        before, during = counts(), set()
        il7jax.fit(line_table(), LINE, progress=lambda _: during.update(counts()))
        assert during == {1} and counts() == before


def test_a_fit_that_was_saved_on_a_gpu_refits_without_one(tmp_path, monkeypatch):
    monkeypatch.setattr("il7jax._runtime.devices._gpus", lambda: tuple(jax.local_devices(backend="cpu")))
    fit = il7jax.fit(line_table(), LINE, device="gpu")
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("il7jax._runtime.devices._gpus", tuple)
    saved = il7jax.load(tmp_path / "fit", LINE)
    assert saved.refit().loglik == pytest.approx(fit.loglik) and il7jax.bootstrap(saved, replicates=2).converged
    assert list(il7jax.density(saved).names) == list(fit.parameters.index)


def test_a_back_end_that_fails_to_start_is_shown():
    """JAX raises such an error once, so the host's device is asked for first, as a model's checks may do."""
    script = """
import warnings, jax.extend.backend, il7jax
from il7jax._runtime.devices import find_devices, host
def broken():
    raise RuntimeError("the driver is too old")
jax.extend.backend.register_backend_factory("card", broken, priority=-1, fail_quietly=False)
host()
with warnings.catch_warnings(record=True) as caught:
    find_devices("cpu"), find_devices("auto")
try:
    find_devices("gpu")
except il7jax.InputError as error:
    print([("driver is too old" in str(said)) for said in (*(warning.message for warning in caught), error)])
"""
    assert in_a_new_process(script) == "[True, True]"


def test_a_shared_card_offers_only_what_no_other_process_holds(monkeypatch):
    pool = {"bytes_limit": 60 * 2**30, "pool_bytes": 3 * 2**30, "bytes_in_use": 2**30}
    card = SimpleNamespace(memory_stats=lambda: pool, local_hardware_id=0)
    card.client = SimpleNamespace(platform_version="PJRT C API\ncuda 13000")
    for unclaimed, free in ((2, 4), (77, 59)):
        monkeypatch.setattr(backends, "_unclaimed_bytes", lambda _, gib=unclaimed: gib * 2**30)
        assert backends.free_bytes(card) == free * 2**30


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_worker_that_is_forked_after_jax_has_started_is_refused_and_one_before_works():
    script = """
import multiprocessing, il7jax, linear_gaussian as line
def converges(_):
    return il7jax.fit(line.line_table(), line.LINE).converged
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(converges, [0]).get(timeout=300)
before = in_a_fork()
converges(0)
try:
    in_a_fork()
except il7jax.InputError as error:
    print(before, "spawn" in str(error))
"""
    assert in_a_new_process(script) == "[True] True"
