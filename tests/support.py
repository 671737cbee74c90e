"""Paths and reference values that tests in several folders use."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests/data/reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
SLOW = pytest.mark.slow
"""For `make test-slow`."""
LONG = pytest.mark.long
"""For `make test-long`: tests that take minutes each, and so have no room in CI."""
