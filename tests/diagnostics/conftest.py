import pytest
from linear_gaussian import LINE, line_table

import il7jax


@pytest.fixture(scope="session")
def line_fit():
    """With one prior that the data overwhelm and one that they barely move."""
    return il7jax.fit(line_table(60), LINE, priors={"level": (2.0, 0.02), "slope": (0.0, 1.0)})
