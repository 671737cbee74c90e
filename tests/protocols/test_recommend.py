import pytest

import il7jax
from il7jax import InputError

PATIENT = {"patient": "synthetic004", "today": 80, "horizon": 720}


@pytest.fixture(scope="module")
def search():
    return il7jax.recommend(il7jax.example(), max_days=30, probability=0.8, **PATIENT)


def test_the_winner_has_the_fewest_injections_of_those_that_meet_the_limit(search):
    table = search.table
    assert (table["meets"] == (table["days_bound"] <= 30)).all() and 0 < table["meets"].sum() < len(table)
    assert table.loc[search.best.name, "injections"] == table.loc[table["chance"] >= 0.8, "injections"].min()


def test_the_winner_holds_up_on_new_draws(search):
    again = il7jax.recommend(il7jax.example(), max_days=30, protocols=search.best, draws=4096, seed=1, **PATIENT)
    assert again.table["chance"].item() > 0.8 - 3 * search.table.loc[search.best.name, "mc_error"]


def test_the_front_is_what_nothing_beats(search):
    points = search.table[["injections", "days_bound"]].round(6).drop_duplicates()
    beaten = [((points <= point).all(axis=1).sum() > 1) for _, point in points.iterrows()]
    assert search.table.loc[points.index, "front"].tolist() == [not lost for lost in beaten]
    assert len(search.plot().lines[0].get_xdata()) == search.table["front"].sum()


def test_cycles_are_no_closer_than_in_the_data_unless_asked(cycle_fit, cohort):
    grid = {"first": 1, "later": 1, "every": 14, "threshold": 10_000, "horizon": 100, "draws": 100}
    gap = cohort.doses.groupby(["id", "cycle"])["time"].min().groupby("id").diff().min()
    assert il7jax.recommend(params=cycle_fit, **grid).candidates[1].min_gap == gap
    assert il7jax.recommend(**grid).table["cycles"].max() == 2
    free = il7jax.recommend(min_gap=0, fix={"sigma_lambda": 0, "sigma_rho": 0}, **grid)
    assert free.table["cycles"].max() == 8 and "gap" in free.extrapolation[free.candidates[1].name]


def test_no_injection_wins_when_none_is_needed():
    assert il7jax.recommend(target=20, first=1, later=1, every=90, threshold=550, draws=100).best.name == "none"


def test_it_says_when_nothing_meets_the_limit(cli):
    arguments = "recommend --max-days 0 --first 3 --later 2,3 --every 90 --threshold 550 --horizon 200 --draws 100"
    found = cli(*arguments.split(), "--json").json
    assert found["best"] is None and len(found["protocols"]) == 3
    assert cli(*arguments.split()).out.startswith("NO PROTOCOL")


@pytest.mark.parametrize(
    "options",
    [{"probability": 90}, {"max_days": -1}, {"later": [2, -1]}, {"risk": 0.1}, {"protocols": ["A", "B:target=400"]}],
)
def test_a_search_that_makes_no_sense_is_refused(options):
    with pytest.raises(InputError):
        il7jax.recommend(**options)
