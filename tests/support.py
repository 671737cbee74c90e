"""Paths and reference values that tests in several folders use."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests/data/reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
PAPERS_PRIORS = {"lambda": (1, 1), "rho": (0, 0.25), "pi": (-4, 1), "mu_q": (-3.6, 0.5), "mu_p": (-2.5, 0.5)}
"""On the logs of the rates. The reference fits have these."""
SLOW = pytest.mark.slow
"""For `make test-slow`."""
LONG = pytest.mark.long
"""For `make test-long`: tests that take minutes each, and so have no room in CI."""
