"""Saved fits: whole, safe to write, and as good as fresh ones."""

import errno
import io
import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from support import REFERENCE

import il7jax
from il7jax._results.files import new_path

TABLES = ("parameters", "covariance", "individuals", "history", "derived", "predictions", "_scores")
FORMAT_1 = REFERENCE.parent / "saved" / "format-1"


def test_a_loaded_fit_is_the_fresh_one(cycle_fit, tmp_path):
    cycle_fit.save(tmp_path / "run")
    loaded = il7jax.load(tmp_path / "run")
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(cycle_fit, name), check_exact=True)
    assert loaded.to_dict() == cycle_fit.to_dict() and repr(loaded) == repr(cycle_fit)
    assert loaded.refit().loglik == pytest.approx(cycle_fit.loglik, abs=1e-3)
    assert {file.suffix for file in (tmp_path / "run").rglob("*.*")} == {".json", ".csv"}


def test_a_fixed_parameter_shows_its_natural_value_everywhere(cli, tmp_path):
    fixed = {"rho": 2.3, "sigma_rho": 0.41, "sigma_cd4": 0.3, "beta_cycle": -0.1, "window": 6.5}
    ran = cli("fit", "--example", *(f"--fix={name}={x}" for name, x in fixed.items()), "--out", tmp_path / "run")
    printed = {line.split()[0]: line.split()[1] for line in ran.out.splitlines() if line.endswith("fixed")}
    saved = json.loads((tmp_path / "run/fit.json").read_text())["parameters"]
    table = pd.read_csv(tmp_path / "run/parameters.csv", index_col=0)
    loaded = il7jax.load(tmp_path / "run").parameters
    for name, value in fixed.items():
        shown = float(printed[name]), saved[name]["estimate"], table["estimate"][name], loaded["estimate"][name]
        assert shown == (value,) * 4 and loaded["fixed"][name]


def test_residuals_are_standardised_fourth_roots(cycle_fit):
    rows = cycle_fit.predictions
    sd = rows["output"].map(lambda name: cycle_fit.parameters["estimate"][f"sigma_{name}"])
    for kind in ("population", "individual"):
        np.testing.assert_allclose(
            rows[f"{kind}_residual"], (rows["value"] ** 0.25 - rows[kind] ** 0.25) / sd, atol=1e-12
        )
    assert 0.9 < rows["individual_residual"].std() < 1 < rows["population_residual"].std()


def test_without_data_only_the_hash_is_kept(cycle_fit, tmp_path):
    cycle_fit.save(tmp_path / "run", data=False)
    assert not {"data", "predictions.csv"} & {file.name for file in (tmp_path / "run").iterdir()}
    with pytest.raises(il7jax.InputError, match="without its data"):
        il7jax.load(tmp_path / "run").refit()
    with pytest.raises(il7jax.InputError, match="not the rows"):
        il7jax.load(tmp_path / "run", data=il7jax.example())
    restored = il7jax.load(tmp_path / "run", data=REFERENCE / "cohort.csv")
    pd.testing.assert_frame_equal(restored.predictions, cycle_fit.predictions, atol=1e-6)


def test_nothing_is_replaced_unless_asked_and_out_is_checked_first(cycle_fit, cli, tmp_path):
    cycle_fit.save(tmp_path / "run")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("keep")
    for options in (["run"], ["mine", "--overwrite"], ["mine/notes.txt/run"]):
        ran = cli("fit", "--example", "--out", tmp_path / options[0], *options[1:])
        assert ran.status == 3 and "iteration" not in ran.err
    assert il7jax.load(tmp_path / "run").loglik == cycle_fit.loglik and (tmp_path / "mine/notes.txt").exists()
    assert cli("fit", "--example", "--out", tmp_path / "run", "--overwrite").status == 0
    assert il7jax.load(tmp_path / "run").data["synthetic"]


def test_a_full_disk_loses_neither_the_printout_nor_the_earlier_result(cycle_fit, cli, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cycle_fit.save(tmp_path / "run")
    monkeypatch.setattr("il7jax._fitted.result.write_record", full)
    ran = cli("fit", "--example", "--out", tmp_path / "run", "--overwrite", "--json")
    assert ran.status == 3 and ran.json["converged"] and "No space left" in ran.err
    assert [file.name for file in tmp_path.iterdir()] == ["run"]
    assert il7jax.load(tmp_path / "run").loglik == cycle_fit.loglik


def test_ids_survive_and_a_users_model_is_not_run(tmp_path):
    ids = ["01", "1", "NA", "=1+1", "../up", "1e3", "[red]x"]
    table = line_table().replace({"id": {f"s{n:03}": name for n, name in enumerate(ids)}})
    fit = il7jax.fit(table, LINE)
    fit.save(tmp_path / "run")
    loaded = il7jax.load(tmp_path / "run")
    assert set(ids) < set(loaded.individuals.index) and loaded.cohort.digest == fit.cohort.digest
    assert "\n=" not in (tmp_path / "run/individuals.csv").read_text()
    with pytest.raises(il7jax.InputError, match="never runs code"):
        loaded.refit()
    assert il7jax.load(tmp_path / "run", LINE).refit().loglik == pytest.approx(fit.loglik)


def test_a_name_in_a_saved_fit_is_never_taken_for_a_file_to_run(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "run")
    (tmp_path / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    record = json.loads((tmp_path / "run/fit.json").read_text())
    (tmp_path / "run/fit.json").write_text(json.dumps(record | {"model": f"{tmp_path / 'model.py'}:x"}))
    with pytest.raises(il7jax.InputError):
        il7jax.load(tmp_path / "run")
    assert not (tmp_path / "ran").exists()


def test_format_1_opens_whole():
    fit = il7jax.load(FORMAT_1)
    assert fit.converged and fit.data["patients"] == len(fit.individuals) == 4
    assert fit.parameters.loc["rho", ["estimate", "fixed"]].tolist() == [2.4, True]
    assert len(fit.predictions) == len(fit.cohort.observations) and "baseline_cd4" in fit.derived.index
    np.testing.assert_allclose(np.diag(fit.covariance), fit.parameters["sd"].dropna() ** 2)
    assert fit.refit().penalized_loglik == pytest.approx(fit.penalized_loglik, abs=0.01)


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 1}', '{"format_version": 99}'])
def test_a_damaged_or_newer_fit_is_refused(text, tmp_path):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(il7jax.InputError, match="damaged|Upgrade"):
        il7jax.load(tmp_path)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_save_keeps_a_finished_fit_from_an_unfinished_one(tmp_path):
    unfinished, finished = (il7jax.fit(line_table(), LINE, max_iterations=most) for most in (1, 200))
    for fit in (unfinished, unfinished, finished):
        fit.save(tmp_path / "run", overwrite=True)
    with pytest.raises(il7jax.WriteError, match="holds a finished result"):
        unfinished.save(tmp_path / "run", overwrite=True)
    assert il7jax.load(tmp_path / "run").converged


def test_a_result_is_built_in_a_folder_that_is_as_open_as_any_other(tmp_path):
    (tmp_path / "plain").mkdir()
    with new_path(tmp_path / "run", overwrite=False, folder=True) as draft:
        assert draft.parent.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "ascii"])
def test_a_result_prints_in_a_code_page(encoding, cycle_fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
        print(cycle_fit, flush=True)
    printed = stream.buffer.getvalue().decode(encoding)
    assert "sigma_rho" in printed and "N log 2pi" in printed and "?" not in printed


def test_the_objective_value_is_printed_only_if_every_output_is_normal(tmp_path):
    student = replace(LINE, outputs=[replace(LINE.outputs[0], error="student")])
    for model, fix in ((LINE, {}), (student, {"df_y": 5})):
        fit = il7jax.fit(line_table(), model, fix=fix)
        fit.save(tmp_path / "run", overwrite=True)
        for result in (fit, il7jax.load(tmp_path / "run"), il7jax.loglik(line_table(), params=fit)):
            assert ("NONMEM" in repr(result)) == (model is LINE) and np.isfinite(result.to_dict()["ofv"])


@pytest.mark.parametrize("run", [il7jax.fit, il7jax.search_covariates, il7jax.posterior])
def test_a_mistake_in_a_derived_quantity_is_refused_before_any_fit(run, monkeypatch):
    monkeypatch.setattr("il7jax._fit.maximize.first_place", None)
    table = line_table().assign(age=lambda rows: rows["id"].str[1:].astype(float))
    with pytest.raises(il7jax.InputError, match="slop"):
        run(table, replace(LINE, derived={"double": lambda p: 2 * p.slop}))
    with pytest.raises(il7jax.InputError, match="slop"):
        run(table, LINE, derive={"double": "2 * slop"})


@pytest.mark.parametrize("formula", ["+".join(["rho"] * 20_000), "-" * 10_000 + "rho"], ids=["long", "deep"])
def test_an_oversized_formula_is_refused_in_a_short_message(formula, cycle_fit):
    with pytest.raises(il7jax.InputError, match="too long") as error:
        cycle_fit.derive(x=formula)
    assert len(str(error.value)) < 400


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("reason", "status"), [("interrupted", 130), ("iteration_limit", 1)])
def test_an_unfinished_fit_goes_beside_a_finished_one(reason, status, cycle_fit, cli, tmp_path, monkeypatch):
    def interrupt(text):
        if reason == "interrupted" and text.startswith("iteration   2"):
            raise KeyboardInterrupt

    cycle_fit.save(tmp_path / "k")
    il7jax.compare([cycle_fit, cycle_fit]).save(tmp_path / "k/study")
    before = files_in(tmp_path / "k")
    monkeypatch.setattr("il7jax._cli.output.say", interrupt)
    for beside in ("k.unfinished", "k.unfinished-2"):
        ran = cli("fit", "--example", "--max-iterations", 3, "--out", f"{tmp_path}/k/", "--overwrite")
        assert ran.status == status and f"{beside}." in ran.err
        assert il7jax.load(tmp_path / beside).stop_reason == reason and files_in(tmp_path / "k") == before


def test_an_unfinished_fit_replaces_another_unless_that_holds_a_study(cycle_fit, cli, tmp_path):
    def iterations_saved(most):
        cli("fit", "--example", "--max-iterations", most, "--out", tmp_path / "k", "--overwrite")
        return il7jax.load(tmp_path / "k").iterations

    assert [iterations_saved(1), iterations_saved(2)] == [1, 2]
    il7jax.compare([cycle_fit, cycle_fit]).save(tmp_path / "k/study")
    assert iterations_saved(3) == 2 and il7jax.load(tmp_path / "k.unfinished").iterations == 3
