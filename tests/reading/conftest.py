import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from il7jax._data.reader import read_cohort
from il7jax._errors import InputError
from il7jax._il7.schema import SCHEMA


@pytest.fixture(scope="session")
def inputs():
    return Path(__file__).parents[1] / "data" / "inputs"


@pytest.fixture(scope="session")
def clean(inputs):
    return read_cohort(inputs / "clean.csv", SCHEMA)


@pytest.fixture
def read(tmp_path):
    """Read text, in which ' / ' parts the lines, or bytes, or any source."""

    def read(content, schema=SCHEMA, **options):
        if isinstance(content, str):
            content = content.replace(" / ", "\n").encode()
        if isinstance(content, bytes):
            (tmp_path / "data.csv").write_bytes(content)
            content = tmp_path / "data.csv"
        return read_cohort(content, schema, **options)

    return read


@pytest.fixture
def refusal(read):
    """The message with which a source is refused, as a command words it."""

    def refusal(*args, **options):
        with pytest.raises(InputError) as caught:
            read(*args, **options)
        return caught.value.message

    return refusal


@pytest.fixture(scope="session")
def options_in():
    """The reader's options for a piece of a command line."""

    def options_in(cure):
        options = {}
        words = shlex.split(re.sub(r"(--[a-z-]+)=", r"\1 ", cure))
        for flag, value in zip(words[::2], words[1::2], strict=True):
            name = flag[2:].replace("-", "_")
            if name in ("column", "code"):
                options.setdefault(f"{name}s", {}).update([value.split("=", 1)])
            elif name in ("ignore", "as_covariate", "missing", "drop_rows"):
                options.setdefault(name, []).append(value)
            else:
                options[name] = float(value) if name in ("lloq", "uloq") else value
        return options

    return options_in


@pytest.fixture(scope="session")
def assert_same():
    """Compare two cohorts up to rounding, and up to their ids if `ids` is false."""

    def assert_same(one, other, ids=True):
        for name in ("observations", "doses"):
            tables = [getattr(cohort, name) for cohort in (one, other)]
            if not ids:
                tables = [t.assign(id=t["id"].str.lstrip("P").astype(np.int64)) for t in tables]
                tables = [t.sort_values("id", kind="stable", ignore_index=True) for t in tables]
            pd.testing.assert_frame_equal(*tables, rtol=1e-8)

    return assert_same
