import pytest
from linear_gaussian import LINE, line_table
from support import ROOT

import il7jax


@pytest.fixture(scope="session")
def table():
    return line_table()


@pytest.fixture(scope="session")
def line_fit(table):
    return il7jax.fit(table, LINE)


@pytest.fixture(scope="session")
def line_arguments(table, tmp_path_factory):
    """The same data and model, as a command takes them."""
    path = tmp_path_factory.mktemp("line") / "line.csv"
    table.to_csv(path, index=False)
    return [str(path), "--model", f"{ROOT / 'tests/linear_gaussian.py'}:LINE"]
