"""Paths and reference values that tests in several folders use."""

import json
from pathlib import Path

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests/data/reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
