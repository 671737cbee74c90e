"""Other groups' models: python benchmarks/ladder.py [CASE[:METHOD] ...]

The models and their data are read from ../shared/cases. Each case runs in a process of its own, from an empty cache
unless --keep-cache is given. With --dense, L is computed again by a dense sample at the estimates. The case
"nu" is the 25-point sweep of that parameter, on the synthetic feedback cohort.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from measure import REFERENCE, ROOT, peak_gib, seconds, time_the_baseline
from scipy.special import logsumexp
from scipy.stats import chi2, multivariate_t, norm, qmc

import il7jax
from il7jax._fit.coverage import evaluate_afresh
from il7jax._marginal.draws import log_conditionals

SHARED = ROOT.parent / "shared"
DENSE_DRAWS, REPLICATES = 16_384, 4


def shared_files() -> tuple[SimpleNamespace, SimpleNamespace]:
    """The files of the ladder and of the field. The second imports the first, by this file's name."""
    ladder = SimpleNamespace(**runpy.run_path(str(SHARED / "cases/ladder.py")))
    with patch.dict(sys.modules, ladder=ladder):
        return ladder, SimpleNamespace(**runpy.run_path(str(SHARED / "cases/field.py")))


def cases() -> dict:
    """A function for each case of the ladder and of the field, by name."""
    ladder, field = shared_files()
    return ladder.CASES | {name: lambda case=case: case()[0] for name, case in field.CASES.items()}


def dense_loglik(fit: il7jax.Fit, draws: int = DENSE_DRAWS) -> tuple[float, float]:
    """And its Monte Carlo error. It shares the solver with the fit, at a tight tolerance, and none of its rules.

    A quarter of the draws come from the prior, to find any mode that the fit missed. The rest come from a t
    distribution around the highest mode. Each patient has their own scrambled Sobol points, in independent replicates.
    """
    problem, rng = fit._problem, np.random.default_rng(0)
    x = problem.system.working(problem.values)
    centres, roots, _ = evaluate_afresh(problem, x, problem.resolution).posterior
    roots, effects, quarter = np.sqrt(1.5) * roots, centres.shape[1], draws // REPLICATES // 4
    around = [multivariate_t(centre, root @ root.T, df=4) for centre, root in zip(centres, roots, strict=True)]

    def replicate() -> np.ndarray:
        uniforms = np.array([qmc.Sobol(effects + 1, seed=rng).random(4 * quarter) for _ in centres]).clip(1e-12)
        z, stretch = norm.ppf(uniforms[..., 1:]), np.sqrt(4 / chi2.ppf(uniforms[..., :1], 4))
        z[:, quarter:] = (centres[:, None] + stretch * z @ roots.swapaxes(1, 2))[:, quarter:]
        prior, near = norm.logpdf(z).sum(-1), np.array([t.logpdf(own) for t, own in zip(around, z, strict=True)])
        proposal = np.logaddexp(np.log(1 / 4) + prior, np.log(3 / 4) + near)
        logs = np.nan_to_num(log_conditionals(problem.packed, x, z, 0), nan=-np.inf) + prior - proposal
        return logsumexp(logs, 1) - np.log(4 * quarter)

    logliks = np.array([replicate() for _ in range(REPLICATES)])
    pooled, variances = logsumexp(logliks, 0) - np.log(REPLICATES), logliks.var(0, ddof=1) / REPLICATES
    return float(pooled.sum()), float(np.sqrt(variances.sum()))


def measure(name: str, method: str, device: str, dense: bool) -> dict:
    case, fits = cases()[name](), []
    cohort = il7jax.read(case.table, case.model, **case.reading)
    fitting = partial(il7jax.fit, cohort, case.model, method=method, device=device)
    first, warm = (seconds(lambda: fits.append(fitting())) for _ in range(2))
    fit = fits[-1]
    found = {"first": first, "warm": warm, "gib": peak_gib(), "converged": fit.converged, "-2L": -2 * fit.loglik}
    found |= {"ceiling": case.ceiling, "ofv": fit.ofv, "error": fit.numerics["error"], "warnings": fit.warnings}
    if dense:
        loglik, error = dense_loglik(fit)
        found |= {"dense L less ours": loglik - fit.loglik, "its error": error}
    return found


def sweep_of_nu(device: str) -> dict:
    cohort, profiles = il7jax.read(REFERENCE / "feedback.csv"), []
    over = {"nu": np.linspace(0, 0.24, 25)}
    sweeping = partial(il7jax.profile, cohort, "cycle-feedback", over=over, device=device, progress=False)
    first, warm = (seconds(lambda: profiles.append(sweeping())) for _ in range(2))
    return {"first": first, "warm": warm, "converged": profiles[-1].converged, "interval": profiles[-1].interval}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*cases(), "oral-2:focei", "nu"])
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu"])
    parser.add_argument("--dense", action="store_true")
    parser.add_argument("--keep-cache", action="store_true")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        name, _, method = options.cases[0].partition(":")
        device, dense = options.device, options.dense
        print(json.dumps(sweep_of_nu(device) if name == "nu" else measure(name, method or "auto", device, dense)))
        return
    units = [time_the_baseline(SHARED / "baseline/time_fit.py")["warm"] for _ in range(3)]
    unit = np.median(units)
    print(f"B = {unit:.2f} s, from {min(units):.2f} to {max(units):.2f}")
    for case in options.cases:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | ({} if options.keep_cache else {"IL7JAX_CACHE_DIR": cache})
            flags = ["--inside", "--device", options.device, *["--dense"] * options.dense]
            command = [sys.executable, __file__, case, *flags]
            ran = subprocess.run(command, env=environment, stdout=subprocess.PIPE)
        if ran.returncode:
            print(f"{case}: failed with status {ran.returncode}", flush=True)
            continue
        found = json.loads(ran.stdout)
        in_b = f"warm {found['warm'] / unit:.2f} B, compiling {(found['first'] - found['warm']) / unit:.1f} B"
        print(f"{case}: {in_b}; {found}", flush=True)


if __name__ == "__main__":
    main()
