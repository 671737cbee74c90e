"""A warm fit's time and its process's peak memory against cohort size, on copies of the reference cohort.

Copies keep the optimum and the schedules alike, so that only the size changes.
"""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from measure import REFERENCE, median_seconds, peak_gib

import il7jax


def one_size(copies: int, device: str) -> dict[str, float]:
    table = pd.read_csv(REFERENCE / "cohort.csv")
    cohort = il7jax.read(pd.concat([table.assign(id=table["id"] + f"-{copy}") for copy in range(copies)]))
    warm = median_seconds(lambda: il7jax.fit(cohort, device=device), max(1, 9 // copies, 3 * (copies < 50)))
    return {"patients": 128 * copies, "seconds": warm, "GiB": peak_gib()}


def run(device: str, figure: Path | None = None) -> dict[str, float]:
    rows = [json.loads(subprocess.check_output([sys.executable, __file__, str(n), device])) for n in (1, 10, 100)]
    table = pd.DataFrame(rows).set_index("patients")
    table["times linear"] = table["seconds"] / (table["seconds"].iloc[0] * table.index / 128)
    if figure:
        draw(table, figure)
    return {f"{patients} patients, {name}": value for (patients, name), value in table.stack().items()}


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8, 3), layout="constrained")
    time, memory = figure.subplots(1, 2, sharex=True)
    time.loglog(table["seconds"], "o-", color="#0072B2", label="measured")
    time.loglog(table["seconds"] / table["times linear"], "--", color="#666666", label="linear")
    time.legend(frameon=False)
    memory.plot(table["GiB"], "o-", color="#0072B2")
    memory.set(ylim=(0, 2), ylabel="peak memory (GiB)", xlabel="synthetic patients")
    time.set(ylabel="warm fit (s)", xlabel="synthetic patients", xticks=table.index, xticklabels=table.index)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    print(json.dumps(one_size(int(sys.argv[1]), sys.argv[2])))
