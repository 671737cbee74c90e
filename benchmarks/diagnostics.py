"""How often the diagnostics raise an alarm, on synthetic cohorts, and what they and the report cost.

Run it with a number of cohorts for the first, and with no argument for the second.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import il7jax

REFERENCE = Path(__file__).parent.parent / "tests/data/reference/cohort.csv"


def calibration(cohorts: int) -> dict[str, float]:
    """Means over cohorts of the trials' design: at the true parameters, and with `basic` fitted to them."""
    rows = []
    for seed in range(101, 101 + cohorts):
        cohort = il7jax.simulate("cycle", "paper", seed=seed)
        true = il7jax.diagnose("paper", cohort, fixed_dosing=True, seed=seed)
        residuals = true.table["quantile_residual"]
        rows.append(
            {
                "residual_mean": residuals.mean(),
                "residual_sd": residuals.std(),
                "inside_90": true.bins["inside_90"] @ true.bins["n"] / len(residuals),
                "cd4_percentiles_in_band": true.check.query("output == 'cd4'")["inside"].mean(),
                "cd4_percentiles_in_classic_band": true.classic.query("output == 'cd4'")["inside"].mean(),
                "false_alarms": true.misfit,
                "basic_caught": il7jax.diagnose(il7jax.fit(cohort, "basic"), seed=seed).misfit,
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def run() -> dict[str, float]:
    """Times in warm fits of the reference cohort."""
    cohort = il7jax.read(REFERENCE)
    fit, large = il7jax.fit(cohort), il7jax.fit(il7jax.simulate(seed=1, patients=1000))
    unit = min(_seconds(lambda: il7jax.fit(cohort)) for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "report.html"
        il7jax.report(fit, out)
        return {
            "fit_seconds": unit,
            "diagnose_in_fits": _seconds(lambda: il7jax.diagnose(fit)) / unit,
            "report_in_fits": _seconds(lambda: il7jax.report(fit, out, overwrite=True)) / unit,
            "report_1000_in_fits": _seconds(lambda: il7jax.report(large, out, overwrite=True)) / unit,
            "report_1000_megabytes": out.stat().st_size / 1e6,
        }


if __name__ == "__main__":
    print(json.dumps(calibration(int(sys.argv[1])) if len(sys.argv) > 1 else run(), indent=1))
