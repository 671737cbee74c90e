"""Workers and resuming. Every scheduler, worker and process here is one that the test starts, on the loopback."""

import dataclasses
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH
from support import ROOT, SLOW

import il7jax
from il7jax import InputError
from il7jax._studies import bootstrap, refit_many
from il7jax._studies.running import journal, progress
from il7jax._studies.running.cluster import completed
from il7jax._studies.search import stepwise

REPLICATES = 1000  # enough for many batches


@pytest.fixture(scope="module")
def serial(table):
    return il7jax.bootstrap(table, LINE, replicates=REPLICATES, seed=7)


@pytest.fixture
def refits(monkeypatch):
    """Grows by one with each bootstrap refit in this process."""
    calls, original = [], bootstrap.resample
    monkeypatch.setattr(bootstrap, "resample", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def finished(folder):
    file = folder / "refits.jsonl"
    return file.read_bytes().count(b"\n") if file.exists() else 0


def wait_for(count, folder, running):
    while finished(folder) < count:
        assert running(), "the run ended before it could be disturbed"
        time.sleep(0.005)


@SLOW
def test_a_cluster_that_loses_a_worker_gives_the_serial_table(table, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=private,
        env={"IL7JAX_THREADS": "1"},
    )
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as pool:
        pids = client.run(os.getpid)
        assert len(set(pids.values()) - {os.getpid()}) == 2
        options = {"replicates": REPLICATES, "seed": 7, "checkpoint": tmp_path, "client": cluster.scheduler_address}
        run = pool.submit(il7jax.bootstrap, table, LINE, **options)
        wait_for(10, tmp_path, lambda: not run.done())
        busy = client.processing()
        os.kill(pids[max(busy, key=lambda worker: len(busy[worker]))], signal.SIGKILL)
        assert finished(tmp_path) < REPLICATES
        pd.testing.assert_frame_equal(run.result().replicates, serial.replicates, check_exact=True)
        pd.testing.assert_frame_equal(run.result().table, serial.table, check_exact=True)


def test_a_new_worker_does_not_repeat_the_work_that_a_lost_one_delivered(tmp_path):
    """Otherwise workers that each live for a limited time would spend all of it on that, and the run never end."""
    distributed = pytest.importorskip("distributed")

    def task(log, jobs):
        time.sleep(0.05)
        with open(log, "a") as file:
            file.writelines(f"{number}\n" for (number,) in jobs)
        return [{"number": number} for (number,) in jobs]

    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    private = {"host": "127.0.0.1", "protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    private["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, **private) as workers, distributed.Client(workers) as client:
        groups = completed(client, task, tmp_path / "log", {str(number): [number] for number in range(30)}, 1)
        delivered = [key for _ in range(15) for key in next(groups)]
        workers.scale(0)
        while client.nthreads():
            time.sleep(0.01)
        workers.scale(1)
        assert sorted([*delivered, *(key for group in groups for key in group)], key=int) == list(map(str, range(30)))
    runs = (tmp_path / "log").read_text().split()
    assert [runs.count(key) for key in delivered] == [1] * 15


@SLOW
def test_local_workers_give_the_serial_profile(table):
    pytest.importorskip("distributed")
    here, there = (il7jax.profile(table, LINE, over="sigma_slope", workers=workers) for workers in (None, 1))
    assert there.to_dict() == here.to_dict()


@SLOW
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_command_that_was_stopped_carries_on(cli, line_arguments, serial, refits, tmp_path, stop, status):
    arguments = ["bootstrap", *line_arguments, f"--replicates={REPLICATES}", "--seed=7", f"--out={tmp_path / 'run'}"]
    kept = tmp_path / "run.partial"
    # A test runner in the background hands down an ignored SIGINT.
    command = "import signal, il7jax._cli.main as m; signal.signal(signal.SIGINT, signal.default_int_handler); m.main()"
    with subprocess.Popen([sys.executable, "-c", command, *arguments], stderr=subprocess.PIPE, text=True) as process:
        wait_for(REPLICATES // 2, kept, lambda: process.poll() is None)
        process.send_signal(stop)
        said = process.communicate()[1]
    assert process.returncode == status and ("carries on" in said) == (stop == signal.SIGINT)
    done = finished(kept)
    assert "differs in: seed" in cli(*arguments, "--seed=8").err
    ran = cli(*arguments, "--json")
    assert ran.status == 0 and ran.json["parameters"] == serial.to_dict()["parameters"]
    assert 0 < len(refits) == REPLICATES - done and not kept.exists()


def test_a_half_written_or_damaged_record_is_redone(table, serial, refits, tmp_path):
    il7jax.bootstrap(table, LINE, replicates=5, seed=7, checkpoint=tmp_path)
    file = tmp_path / "refits.jsonl"
    file.write_bytes(file.read_bytes().replace(b'"level": ', b'"level": 1', 1)[:-20])
    for _ in range(2):
        again = il7jax.bootstrap(table, LINE, replicates=5, seed=7, checkpoint=tmp_path)
        assert len(refits) == 5 + 2
        pd.testing.assert_frame_equal(again.replicates, serial.replicates[:5], check_exact=True)


def test_a_profile_resumes_without_a_refit(table, tmp_path):
    first = il7jax.profile(table, LINE, over="slope", checkpoint=tmp_path)
    done = finished(tmp_path)
    assert il7jax.profile(table, LINE, over="slope", checkpoint=tmp_path).to_dict() == first.to_dict()
    assert finished(tmp_path) == done > 0


def test_results_of_different_runs_are_not_mixed(table, tmp_path):
    def run(data=table, model=LINE, study=il7jax.bootstrap, **options):
        return study(data, model, checkpoint=tmp_path, **options)

    run(replicates=2)
    for changed, what in [
        ({"data": table[1:]}, "data"),
        ({"model": dataclasses.replace(LINE, equations=lambda t, y, p: {"x": 2 * p.slope})}, "model code"),
        ({"fix": {"slope": 0.5}}, "settings"),
        ({"study": il7jax.posterior}, "command"),
    ]:
        with pytest.raises(InputError, match=f"differs in: {what}\\."):
            run(**changed)


def test_a_folder_serves_one_run_at_a_time_and_nothing_else(table, tmp_path):
    with journal.opened(tmp_path / "busy", {}), pytest.raises(InputError, match="Another run is using"):
        il7jax.crossval(table, LINE, checkpoint=tmp_path / "busy")
    with pytest.raises(InputError, match="holds other files"):
        il7jax.crossval(table, LINE, checkpoint=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_flock_still_serves_one_run_at_a_time(code, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    monkeypatch.setattr(journal, "_LEASE_SECONDS", 1.0)
    with journal.opened(tmp_path / "kept", {}) as kept:
        kept.add({"first": {"value": 1}})
        with pytest.raises(InputError, match="Another run is using"), journal.opened(tmp_path / "kept", {}):
            pass
        abandoned = (tmp_path / "kept/lease").read_bytes()
    (tmp_path / "kept/lease").write_bytes(abandoned)  # as a killed run leaves it
    with journal.opened(tmp_path / "kept", {}) as kept:
        assert kept.records == {"first": {"value": 1}}
    journal.discard(tmp_path / "kept")
    assert not (tmp_path / "kept").exists()


def test_refit_many_does_only_the_changes_that_its_checkpoint_lacks(line_fit, table, tmp_path, monkeypatch):
    changes = [{"fix": {"slope": 0.4}}, {"weights": {"s001": 0}}, {"data": table[2:]}, {"data": table[5:]}]
    whole = il7jax.refit_many(line_fit, changes)
    il7jax.refit_many(line_fit, changes[:3][::-1], checkpoint=tmp_path)
    done, original = [], refit_many._variation
    monkeypatch.setattr(refit_many, "_variation", lambda base, change: done.append(change) or original(base, change))
    pd.testing.assert_frame_equal(il7jax.refit_many(line_fit, changes, checkpoint=tmp_path).table, whole.table)
    assert len(done) == 1
    with pytest.raises(InputError, match="differs in: settings"):
        il7jax.refit_many(line_fit.refit(fix={"level": 2}), changes, checkpoint=tmp_path)


def test_an_interrupted_search_for_covariates_carries_on(cli, line_arguments, table, tmp_path, monkeypatch):
    patient = table["id"].str[1:].astype(int)
    age, weight = np.random.default_rng(0).normal(size=(2, 30))[:, patient]
    table.assign(age=age, weight=weight, y=table["y"] + 2 * age + weight).to_csv(tmp_path / "rows.csv", index=False)
    search = ["search-covariates", tmp_path / "rows.csv", *line_arguments[1:], "--json"]
    search += ["--candidate=level~age", "--candidate=level~weight"]
    whole, refitted, original = cli(*search).json, [], stepwise.maximize

    def interrupting_the_second(problem, **options):
        refitted.append(len(problem.settings.covariates))
        if refitted == [1, 2]:
            raise KeyboardInterrupt
        return original(problem, **options)

    monkeypatch.setattr(stepwise, "maximize", interrupting_the_second)
    assert cli(*search, "--out", tmp_path / "run").status == 130 and finished(tmp_path / "run.partial") == 1
    shutil.copytree(tmp_path / "run.partial", tmp_path / "other.partial")
    assert cli(*search, "--out", tmp_path / "run").json == whole and whole["selected"] == ["level~age", "level~weight"]
    assert refitted == [1, 2, 2] and not (tmp_path / "run.partial").exists()
    assert "differs in: candidates" in cli(*search[:-1], "--out", tmp_path / "other").err


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        ("recover", {"params": TRUTH, "patients": 10**7}, "patients.* to 200000"),
        ("recover", {"params": TRUTH, "patients": [10, 20], "replicates": 10**6}, "cohorts in all"),
        ("bootstrap", {"workers": 10**5}, "workers.* to 1024"),
        ("posterior", {"method": "nuts", "warmup": 10**9}, "warmup.* to 100000"),
        ("posterior", {"method": "nuts", "draws": 10**6, "chains": 10**5}, "chains.* to 1000"),
    ],
)
def test_a_count_beyond_its_limit_is_refused(study, options, words, table):
    with pytest.raises(InputError, match=words):
        getattr(il7jax, study)(table, LINE, **options)


def test_recover_keeps_a_cohort_within_the_rows_of_a_table():
    long = pd.DataFrame({"id": np.repeat(["a", "b"], 100), "time": np.tile(np.arange(100.0), 2), "y": 1.0})
    with pytest.raises(InputError, match="to 20000;"):
        il7jax.recover(long, LINE, params=TRUTH, patients=20_001)


def test_a_log_is_told_the_time_left(monkeypatch, capsys):
    clock = iter([0.0, 100.0, 110.0, 130.0])
    with monkeypatch.context() as patch:
        patch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
        with progress.reporting("bootstrap", "refits", True) as report:
            for done in (51, 52, 54):
                report(done, 60)
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["bootstrap: 52 of 60 refits, 0:01:20 left", "bootstrap: 54 of 60 refits, 0:01:00 left"]


@pytest.mark.parametrize(
    ("study", "model", "options"),
    [("bootstrap", LINE, {"replicates": 3, "seed": 7}), ("compare", [LINE, LINE], {})],
)
def test_refits_of_an_earlier_version_are_refused_and_left_alone(study, model, options, tmp_path):
    saved = ROOT / "tests/data/saved"
    folder = shutil.copytree(saved / "checkpoints-1" / study, tmp_path / "kept")
    done = finished(folder)
    with pytest.raises(InputError, match=r"differs in: .*versions"):
        getattr(il7jax, study)(saved / "line.csv", model, checkpoint=folder, **options)
    assert done and finished(folder) == done
