"""Nothing from the patients' rows gets into the folder of a fit that was saved without them, or into its report."""

import base64
import re
import shutil

import numpy as np
import pytest
from linear_gaussian import LINE, line_table
from support import ROOT

import il7jax
from il7jax import InputError

VALUE, TIME, NAME = "4712.25", "3.14271", "Quillfeather"
WHERE = f"name != '{NAME}0'"
MODEL = ["--model", f"{ROOT / 'tests/linear_gaussian.py'}:LINE"]


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    """A file with a typing error, a column of names, and a repeated row, each of which some warning quotes."""
    table = line_table(level=500.0, sigma_level=80.0, sigma_slope=20.0, sigma_y=30.0)
    row = table.index[table["id"] == "s005"][3]
    table.loc[row, ["time", "y"]] = float(TIME), float(VALUE)
    patient = table["id"].str[1:].astype(int)
    table = table.assign(name=NAME + patient.astype(str), age=np.random.default_rng(0).normal(50, 9, 30)[patient])
    path = tmp_path_factory.mktemp("rows") / "rows.csv"
    table.loc[[*table.index, table.index[-1]]].to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fit(rows):
    return il7jax.fit(rows, LINE, where=WHERE, fix={"sigma_level": 80, "sigma_slope": 20})


@pytest.fixture
def shared(fit, tmp_path):
    fit.save(tmp_path / "shared", data=False)
    return tmp_path / "shared"


def leaks(path):
    """The files under `path` that hold a marker, also within a figure that a report embeds."""
    found = []
    for file in filter(lambda file: file.is_file(), [path, *path.rglob("*")]):
        text = file.read_text(encoding="utf-8")
        text += "".join(base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]*)', text))
        found += [(file.name, marker) for marker in (VALUE, TIME, NAME) if marker in text]
    return found


def test_a_fit_keeps_its_findings_and_its_patients_estimates_but_no_quote(fit, shared, rows, tmp_path):
    fit.save(tmp_path / "whole")
    assert {marker for file, marker in leaks(tmp_path / "whole") if file == "fit.json"} == {VALUE, TIME, NAME}
    il7jax.load(tmp_path / "whole").save(tmp_path / "again", data=False)
    for folder in (shared, tmp_path / "again"):
        loaded = il7jax.load(folder, LINE, rows)
        assert not leaks(folder) and loaded.individuals.equals(fit.individuals)
        assert "may hold typing errors" in loaded.warnings[-2] and "leaves out 1 warning" in loaded.warnings[-1]
        assert loaded.cohort.digest == fit.cohort.digest


def test_no_command_writes_a_row_into_the_folder(cli, shared, rows, tmp_path):
    given = [rows, *MODEL, "--where", WHERE, "--fix=sigma_level=80", "--fix=sigma_slope=20"]
    for command, *options in (
        ["fit"],
        ["search-covariates"],
        ["compare", *MODEL],
        ["bootstrap", "--replicates=2"],
        ["profile", "--over=slope=0,1"],
    ):
        assert cli(command, *given, *options, "--out", shared / command).status == 0
    for command, out in (("export", "tables"), ("report", "report.html")):
        formats = ["--format=csv,md"] * (command == "export")
        assert cli(command, shared, *MODEL, "--data", rows, *formats, "--out", shared / out).status == 0
    for arguments in (
        ["diagnose", shared, "--data", rows, "--out", shared / "diagnosis"],
        ["predict", rows, "--params", shared, "--patient=s005", "--out", shared / "forecast"],
        ["simulate", "--params", shared, "--design", rows, "--seed=1", "--out", shared / "cohort.csv"],
        ["check", rows, "--plot", shared / "data.svg"],
        ["fit", rows, "--with-data", "--out", shared / "whole"],
    ):
        ran = cli(*arguments, *MODEL)
        assert ran.status == 2 and "saved without its data" in ran.err
    assert "search-covariates" in (shared / "report.html").read_text(encoding="utf-8")
    assert not leaks(shared) and not list(shared.rglob("observations.csv"))


def test_python_is_held_to_the_same(fit, shared, rows):
    il7jax.compare(rows, [LINE, LINE], where=WHERE, checkpoint=shared / "kept")
    assert il7jax.compare(rows, [LINE, LINE], where=WHERE, checkpoint=shared / "kept").table["loglik"].notna().all()
    with pytest.raises(InputError, match="differs in: settings"):
        il7jax.compare(rows, [LINE, LINE], where=WHERE, tolerance=1e-5, checkpoint=shared / "kept")
    with pytest.raises(InputError, match="shows patients' values or times"):
        il7jax.predict(params=fit, patient="s004").save(shared / "forecast")
    assert not leaks(shared)
    fit.save(shared, overwrite=True)
    assert not leaks(shared)


def test_what_comes_from_the_fit_has_no_data_wherever_it_goes(cli, fit, shared, rows, tmp_path):
    for command in ("fit", "search-covariates"):
        assert cli(command, rows, *MODEL, "--from", shared, "--out", tmp_path / command).status == 0
    il7jax.load(shared, LINE, rows).refit().save(tmp_path / "refit")
    assert not leaks(tmp_path) and il7jax.load(tmp_path / "fit").data["hash"] == fit.data["hash"]
    assert cli("fit", rows, *MODEL, "--from", shared, "--with-data", "--out", tmp_path / "whole").status == 0
    il7jax.load(tmp_path / "whole").save(tmp_path / "copy")
    assert il7jax.load(tmp_path / "copy").cohort.digest == fit.cohort.digest


def test_a_condition_that_was_not_saved_is_asked_for_on_other_data(shared, rows):
    loaded, cohort = il7jax.load(shared, LINE), il7jax.read(rows, LINE)
    fewer = cohort.only(cohort.patients[:-1])
    assert il7jax.diagnose(loaded, cohort)._case.fit is not None
    for use in (loaded.refit, lambda data: il7jax.diagnose(loaded, data)):
        with pytest.raises(InputError, match="without the condition"):
            use(fewer)
    assert loaded.refit(fewer, where=WHERE).data["patients"] == 28


def test_the_report_leaves_out_what_a_result_that_was_copied_in_quotes(fit, shared, tmp_path):
    il7jax.compare([fit, fit]).save(tmp_path / "elsewhere/comparison")
    il7jax.predict(params=fit, patient="s004").save(tmp_path / "elsewhere/forecast")
    assert leaks(shutil.copytree(tmp_path / "elsewhere", shared / "copied"))
    written = il7jax.report(shared, tmp_path / "report.html")
    assert "copied/comparison" in written.parts and "copied/forecast: this saved result shows" in written.missing[-1]
    assert not leaks(tmp_path / "report.html")
