import pytest

from il7jax._data.select import select
from il7jax._errors import InputError

STUDY = (
    "id,day,cd4,ki67,dose,age,Study arm / A,-7,200,,,30,x / A,0,200,5,20,31,x / A,90,300,,20,,x / A,97,400,,20,,x / "
    "A,99,400,,,,x / B,0,200,,,50,y / C,0,200,,20,,y"
)


@pytest.fixture
def study(read):
    return read(STUDY)


def test_first_cycle_ends_on_the_day_of_the_second(study):
    kept = select(study, first_cycle=True)
    assert kept.observations.query("id == 'A' and output == 'cd4'")["time"].tolist() == [-7, 0, 90]
    assert kept.patients == study.patients
    assert kept.left_out == ("--first-cycle left out 2 observations, 1 dose.",)
    assert select(kept, first_cycle=True) is kept


def test_from_first_injection_drops_screening_and_the_untreated(study):
    kept = select(study, from_first_injection=True)
    assert kept.observations["time"].min() == 0
    assert set(kept.covariates["id"]) == set(kept.patients) == {"A", "C"}
    assert kept.left_out == ("--from-first-injection left out 1 patient, 2 observations.",)


@pytest.mark.parametrize(
    ("where", "patients"),
    [
        ("has_ki67", "A"),
        ("not has_ki67", "BC"),
        ("age == 30", "A"),
        ("not age > 40", "A"),
        ("-1 < age <= 50", "AB"),
        ("age > 40 or `Study arm` == 'y'", "BC"),
        ("id not in ['A', 'B'] and has_cd4 == True", "C"),
    ],
)
def test_where(where, patients, study):
    assert select(study, where=where).patients == list(patients)


def test_where_reports_missing_and_changing_values(study):
    (sentence,) = select(study, where="age < 40").left_out
    assert "For 1 of the patients a value was missing" in sentence
    assert "first value of age" in sentence


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("agee > 3", "Did you mean 'age'"),
        ("age = 3", "cannot be read"),
        ("", "cannot be read"),
        ("age", "needs a comparison"),
        ("id == 1", "text with a number"),
        ("age > 99", "leaves no patient"),
        ("print('x')", "may hold only"),
        ("age.real > 1", "may compare only"),
    ],
)
def test_bad_conditions_are_refused(where, words, study):
    with pytest.raises(InputError, match=words):
        select(study, where=where)
