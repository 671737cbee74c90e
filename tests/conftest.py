import json
import os
from typing import NamedTuple

import jax
import pytest
from support import REFERENCE, ROOT

import il7jax
from il7jax._cli.main import main
from il7jax._runtime import devices

# Tests share compiled code with each other and with their subprocesses, but leave the user's own cache alone.
os.environ.setdefault("IL7JAX_CACHE_DIR", str(ROOT / ".pytest_cache/kernels"))


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, which keeps its compiled code."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Ran(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def wide_chunks(monkeypatch):
    """A small cohort goes through a large one's kernels, which spares compiling its model again."""
    monkeypatch.setattr(devices, "_FEW_CPU_LANES", devices._CPU_LANES)


@pytest.fixture(scope="session")
def cohort():
    """The synthetic reference cohort."""
    return il7jax.read(REFERENCE / "cohort.csv")


@pytest.fixture(scope="session")
def cycle_fit(cohort):
    return il7jax.fit(cohort, "cycle")
