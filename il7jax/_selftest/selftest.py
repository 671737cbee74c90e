"""`selftest`: whether this installation gives right answers on a device, and how fast."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from il7jax._fitted.data import example
from il7jax._fitted.driver import fit
from il7jax._fitted.loglik import loglik
from il7jax._fitted.result import Fit
from il7jax._results import style
from il7jax._results.files import jsonable, versions
from il7jax._results.result import Result
from il7jax._runtime.devices import find_devices
from il7jax._selftest import checks
from il7jax._studies.bootstrap import bootstrap

_CPU_REPLICATES, _GPU_REPLICATES = 128, 2048


@dataclass(frozen=True, eq=False, repr=False)
class SelfTest(Result):
    """The checks and timings of `il7jax.selftest`.

    Attributes:
        table: each check's `difference`, its `limit`, and whether it `passed`.
        speed: timings after compilation, with a column for each device.
    """

    kind = "selftest"
    device: str
    table: pd.DataFrame
    speed: pd.DataFrame
    warnings: Sequence[str]

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    def to_dict(self) -> dict[str, Any]:
        tables = {"checks": self.table.to_dict("index"), "speed": self.speed.to_dict()}
        about = {"device": self.device, "passed": self.passed, "versions": versions()}
        return jsonable(about | tables | {"warnings": self.warnings})

    def plot(self, ax: Any = None) -> Any:
        [axes] = style.panels(ax)
        shares = (self.table["difference"] / self.table["limit"]).clip(lower=1e-9)
        axes.plot(shares, self.table.index, "o", color=style.BLUE)
        axes.axvline(1, color=style.GREY, linewidth=1)
        axes.set_xscale("log")
        style.label(axes, "Difference, as a share of its limit")
        return axes

    def _heading(self) -> list[str]:
        verdict = "all checks passed" if self.passed else f"{(~self.table['passed']).sum()} CHECK(S) FAILED"
        return [f"Self-test on {self.device}: {verdict}", "The cohorts are synthetic."]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"": self.table, "Speed, once compiled": self.speed}


def selftest(*, device: str = "auto", progress: bool = True) -> SelfTest:
    """Check likelihoods, fits and batches of refits on a device, and time them. It needs no data and no network.

    The device's likelihood is compared with a closed form, and its batch of refits with separate fits. A GPU's
    likelihoods and fit are also compared with the CPU's.

    Args:
        device: "auto", "cpu" or "gpu".
        progress: name each step on standard error as it begins.
    """
    devices, cohort = find_devices(device), example()
    places = {repr(devices): device} | ({} if devices.on_cpu else {repr(find_devices("cpu")): "cpu"})

    @cache
    def cycle_fit(where: str) -> Fit:
        return fit(cohort, device=where)

    def announce(step: str) -> None:
        if progress:
            print(f"selftest: {step}", file=sys.stderr, flush=True)

    planned: dict[str, tuple[Callable[[], float], float]] = {
        f"L against a closed form, {solver} solver": (partial(checks.against_a_closed_form, device, solver), 1e-3)
        for solver in ("exponential", "adaptive")
    }
    if not devices.on_cpu:
        for model in ("cycle", "cycle-feedback"):
            planned[f"L of {model} against the CPU"] = partial(checks.between_likelihoods, cohort, model, device), 1e-4
        planned["A fit against the CPU, in sds"] = (
            lambda: checks.between_fits(cycle_fit(device).parameters["estimate"], cycle_fit("cpu")),
            0.02,
        )
    planned["A batch against separate fits, in sds"] = lambda: checks.between_a_batch_and_fits(cycle_fit(device)), 0.02
    rows, speed = {}, {}
    for name, (check, limit) in planned.items():
        announce(name)
        difference = check()
        rows[name] = {"difference": difference, "limit": limit, "passed": bool(difference <= limit)}
    for name, where in places.items():
        announce(f"Timing on {name}")
        speed[name] = _speed(cycle_fit(where), where)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("check")
    warnings = [f"Failed: {name}. Do not trust this device's results." for name in table.index[~table["passed"]]]
    return SelfTest(repr(devices), table, pd.DataFrame(speed).rename_axis("what"), warnings)


def _speed(base: Fit, device: str) -> dict[str, float]:
    replicates = _CPU_REPLICATES if find_devices(device).on_cpu else _GPU_REPLICATES
    bootstrap(base, replicates=2, progress=False)
    resampling = _seconds(lambda: bootstrap(base, replicates=replicates, progress=False), 1)
    return {
        "A fit of cycle, s": _seconds(lambda: fit(base.cohort, device=device), 3),
        "L of cycle-feedback, s": _seconds(lambda: loglik(base.cohort, "cycle-feedback", "paper", device=device), 3),
        "Bootstrap refits of cycle a minute": round(60 * replicates / resampling),
    }


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time that `work` takes. With three repeats or more, a first call that compiles does not count."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))
