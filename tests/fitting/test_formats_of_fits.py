"""Saved fits of every format: they open whole, know their rows, and name a damaged file.

The samples of the line are fits of line.csv, which is synthetic, with the covariate level~age.
"""

import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from linear_gaussian import LINE
from support import REFERENCE

import il7jax
from il7jax import InputError
from il7jax._data.store import read_csv
from il7jax._report.saved import saved_results

SAVED = REFERENCE.parent / "saved"
TABLE = read_csv(SAVED / "line.csv")
OLDER = TABLE.assign(age=TABLE["age"] + 5 * (TABLE["id"] == "s003"))
SAMPLES = ["format-1-with-studies", "format-2", "format-3"]
EDITED = replace(LINE, equations=lambda t, y, p: {"x": 2 * p.slope})
REWRITTEN = replace(LINE, equations=lambda t, y, p: {"x": (p.slope + p.slope) / 2})
FILES = sorted(path.relative_to(SAVED / "format-2").as_posix() for path in (SAVED / "format-2").rglob("*.*"))
DAMAGES = {
    "missing": None,
    "empty": lambda content: b"",
    "half": lambda content: content[: len(content) // 2],
    "half the lines": lambda content: b"".join((lines := content.splitlines(True))[: len(lines) // 2]),
    "no last line": lambda content: b"".join(content.splitlines(True)[:-1]),
    "last line cut": lambda content: content[:-3],
    "zeroed": lambda content: content[:-9] + bytes(9),
}


@pytest.fixture(scope="module")
def fresh():
    return il7jax.fit(TABLE, LINE, covariates=["level~age"])


def test_the_hash_covers_every_covariate_but_not_its_layout():
    def digest(table):
        return il7jax.read(table, LINE).digest

    last = TABLE.index == TABLE.index[-1]
    tables = [TABLE, OLDER, TABLE.assign(site="y"), TABLE.drop(columns="site")]
    tables.append(TABLE.assign(age=TABLE["age"].mask(last, 1)))
    assert len({digest(table) for table in tables}) == len(tables)
    once = TABLE.assign(age=TABLE["age"].mask(TABLE["id"].duplicated()))
    assert digest(once) == digest(TABLE.iloc[::-1, ::-1]) == digest(TABLE)


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_opens_whole_and_is_of_the_same_rows_as_a_new_fit(sample, fresh):
    for data in (None, TABLE, TABLE.drop(columns="site").assign(note="new")):
        fit = il7jax.load(SAVED / sample, LINE, data)
        assert fit.data["hash"] == fresh.data["hash"]
        pd.testing.assert_frame_equal(fit.individuals, fresh.individuals, atol=5e-3)
    assert il7jax.diagnose(fit)._case.fit is fit
    assert il7jax.compare([fit, fresh]).table["lcva_difference"].max() < 1e-4


@pytest.mark.parametrize("sample", SAMPLES)
def test_other_values_of_a_covariate_are_other_rows(sample):
    with pytest.raises(InputError, match="not the rows .* column 'age'"):
        il7jax.load(SAVED / sample, LINE, OLDER)
    assert il7jax.diagnose(il7jax.load(SAVED / sample, LINE), data=OLDER)._case.fit is None


def test_format_1_without_its_data_takes_them_again(tmp_path):
    folder = shutil.copytree(SAVED / SAMPLES[0], tmp_path / "run", ignore=shutil.ignore_patterns("data", "predic*"))
    record = json.loads((folder / "fit.json").read_text())
    record["origin"]["data"] = False
    (folder / "fit.json").write_text(json.dumps(record))
    assert len(il7jax.load(folder, LINE, TABLE).predictions) == len(TABLE)
    with pytest.raises(InputError, match="differ in the observations"):
        il7jax.load(folder, LINE, TABLE[1:])


def test_fits_with_other_covariates_or_other_columns_are_compared(fresh):
    plain = il7jax.fit(TABLE[["id", "time", "y"]], LINE)
    assert plain.data["hash"] != fresh.data["hash"]
    assert il7jax.compare([plain, fresh]).table["loglik"].tolist() == [plain.loglik, fresh.loglik]


def test_opening_a_fit_with_an_edited_model_warns_and_leaves_a_refit_possible(fresh, tmp_path):
    fresh.save(tmp_path / "new")
    assert il7jax.load(tmp_path / "new", REWRITTEN).warnings == []
    loaded = il7jax.load(tmp_path / "new", EDITED)
    assert "has changed" in loaded.warnings[0]
    assert loaded.refit().parameters["estimate"]["slope"] == pytest.approx(fresh._values["slope"] / 2, rel=1e-2)


@pytest.mark.parametrize("sample", [*SAMPLES, "format-3-no-data"])
def test_a_sample_serves_its_own_model_and_no_other(sample, fresh, tmp_path):
    il7jax.load(SAVED / sample).save(tmp_path / "again")
    il7jax.load(SAVED / sample, LINE).save(tmp_path / "shared", data=False)
    for folder in (SAVED / sample, tmp_path / "again", tmp_path / "shared"):
        assert il7jax.loglik(TABLE, LINE, folder).loglik == pytest.approx(fresh.loglik, abs=1e-3)
        with pytest.raises(InputError, match="has changed"):
            il7jax.loglik(TABLE, EDITED, folder)


def test_an_old_fit_without_data_is_judged_by_its_likelihoods_once_it_has_its_rows(tmp_path):
    il7jax.load(SAVED / "format-2").save(tmp_path / "shared", data=False)
    assert len(il7jax.load(tmp_path / "shared", LINE, TABLE).predictions) == len(TABLE)
    with pytest.raises(InputError, match="has changed.*other likelihoods"):
        _ = il7jax.load(tmp_path / "shared", EDITED, TABLE).predictions
    with pytest.raises(InputError, match="has changed.*other likelihoods"):
        il7jax.diagnose(tmp_path / "shared", TABLE, model=EDITED)


def test_an_old_fit_keeps_its_warnings_and_passes_on_only_those_that_quote_no_data(tmp_path):
    folder = shutil.copytree(SAVED / SAMPLES[0], tmp_path / "run")
    warnings = ["sigma_slope is at zero, on its bound.", "line.csv, row 4: 'Quillfeather' is at 47.125."]
    record = json.loads((folder / "fit.json").read_text())
    (folder / "fit.json").write_text(json.dumps(record | {"warnings": warnings}))
    assert il7jax.load(folder).warnings == warnings
    il7jax.load(folder).save(tmp_path / "shared", data=False)
    assert il7jax.load(tmp_path / "shared").warnings == [
        warnings[0],
        "This leaves out 1 warning that may quote the data.",
    ]


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("file", FILES)
def test_a_damaged_file_is_named(sample, file, tmp_path):
    path = shutil.copytree(SAVED / sample, tmp_path / "run") / file
    whole = path.read_bytes()
    for damage in DAMAGES.values():
        path.unlink(missing_ok=True)
        if damage is not None:
            path.write_bytes(damage(whole))
        with pytest.raises(InputError, match=path.name):
            il7jax.load(tmp_path / "run")
    path.write_bytes(whole.replace(b"\n", b"\r\n"))
    assert il7jax.load(tmp_path / "run").converged


@pytest.mark.parametrize("file", ["fit.json", "scores.csv", "data/covariates.csv"])
def test_format_2_notices_one_changed_digit(file, tmp_path):
    path = shutil.copytree(SAVED / "format-2", tmp_path / "run") / file
    path.write_bytes(path.read_bytes().replace(b"3", b"4", 1))
    with pytest.raises(InputError, match=f"{path.name} is damaged"):
        il7jax.load(tmp_path / "run")


def test_the_report_of_format_1_holds_its_study(tmp_path):
    written = il7jax.report(SAVED / SAMPLES[0], tmp_path / "report.html", model=LINE, patients=1)
    assert "cmp" in written.parts and not written.missing


@pytest.mark.parametrize("file", ["result.json", "figure.svg", "table.csv"])
def test_a_damaged_file_of_a_study_is_named(file, fresh, tmp_path):
    shutil.copytree(SAVED / SAMPLES[0] / "cmp", tmp_path / "old")
    il7jax.compare([fresh, fresh]).save(tmp_path / "new")
    assert saved_results(tmp_path)[1] == []
    for path in tmp_path.glob(f"*/{file}"):
        path.write_bytes(path.read_bytes()[:-9])
    found, damaged = saved_results(tmp_path)
    assert len(damaged) == 2 and all(file in sentence for sentence in damaged)
    assert len(found) == (0 if file == "result.json" else 2)
