"""The sample files, and real files that other people wrote."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

from il7jax._data.schema import Schema

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
PUBLIC = Path(__file__).parents[3] / "shared" / "public"
REFUSALS = json.loads((INPUTS / "expected.json").read_text())["refuse"]
CONC = Schema(outputs=("conc",))
BOTH = Schema(outputs=("conc", "activity"))

needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data sets are not in ../shared/public")


def test_clean_file_has_its_counts_and_no_warning(clean):
    assert clean.counts == {"patients": 4, "injections": 16, "cycles": 6, "observations": {"cd4": 62, "ki67": 15}}
    assert clean.observations.loc[:1, ["id", "time", "output", "value"]].to_numpy().tolist() == [
        ["P002", 0, "cd4", 200],
        ["P002", 0, "ki67", 0.7],
    ]
    assert clean.warnings == ()


@pytest.mark.parametrize("path", sorted((INPUTS / "same").iterdir()), ids=lambda path: path.name)
def test_ordinary_file_gives_the_clean_cohort(path, read, clean, assert_same):
    cohort = read(path)
    assert_same(cohort, clean, ids=path.name != "nonmem.csv")
    assert len(cohort.warnings) == (path.name == "patient-without-counts.csv")


@pytest.mark.parametrize("name", REFUSALS)
def test_bad_file_is_refused_with_its_cause(name, refusal):
    message = refusal(INPUTS / "refuse" / name).replace(name, "")
    for word in REFUSALS[name]:
        assert re.search(rf"(?<!\w){re.escape(word)}(?!\w)", message)


@pytest.mark.parametrize("name", ["awkward.csv", "cohort.csv", "feedback.csv"])
def test_reference_cohort_reads_alike_from_a_file_and_a_frame(name, read):
    path = INPUTS.parent / "reference" / name
    cohort = read(path)
    assert cohort.digest == read(pd.read_csv(path)).digest
    assert cohort.warnings == ()


@needs_public
@pytest.mark.parametrize(
    ("name", "schema", "options", "patients", "doses", "observations"),
    [
        ("Theoph.csv", CONC, {"dose_time": 0}, 12, 12, [132]),
        ("theo_sd_nonmem.csv", CONC, {}, 12, 12, [132]),
        ("theophylline_monolix.txt", CONC, {}, 12, 12, [120]),
        ("theo_saemix.tab", CONC, {"dose_time": 0, "columns": {"conc": "Concentration"}}, 12, 12, [120]),
        ("warfarin_monolix.csv", BOTH, {}, 32, 32, [247, 232]),
        ("warfarin_monolix.csv", CONC, {"codes": {"conc": 1}}, 32, 32, [247]),
        ("warfarin_nlmixr2.csv", BOTH, {"codes": {"conc": "cp", "activity": "pca"}}, 32, 32, [251, 232]),
        ("wang2007_simulated.csv", CONC, {}, 10, 0, [20]),
        ("actg315raw.csv", Schema(outputs=("rna", "cd4")), {"columns": {"rna": "log10.RNA."}}, 46, 0, [361, 361]),
        ("actg315raw.csv", None, {}, 46, 0, [361]),
        ("macs_cd4_catdata_aids.csv", None, {"time_unit": "years"}, 369, 0, [2376]),
        ("ddi_ddc_jm_aids.csv", None, {"columns": {"time": "obstime"}, "time_unit": "months"}, 467, 0, [1405]),
    ],
)
def test_public_file_has_its_counts(name, schema, options, patients, doses, observations, read):
    cohort = read(PUBLIC / name, *([schema] if schema else []), **options)
    assert (len(cohort.patients), len(cohort.doses)) == (patients, doses)
    seen = cohort.counts["observations"]
    assert [seen[output] for output in cohort.reading["outputs"] if output in seen] == observations


@needs_public
def test_survival_time_is_not_taken_for_the_visit_time(refusal):
    assert '--column time="obstime"' in refusal(PUBLIC / "ddi_ddc_jm_aids.csv")
