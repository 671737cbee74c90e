"""Run one of the R scripts in peers/. Set RSCRIPT to the command that has nlmixr2, if that is not `Rscript`."""

import os
import shlex
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Answer(NamedTuple):
    """`values` is empty, and the times are None, if the script was stopped at its time limit."""

    values: dict[str, float]
    cold: float | None
    warm: float | None
    log: str


def run_peer(script: str, events: pd.DataFrame, starts: dict, choice: str, repeats: int, limit: float) -> Answer:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        events.to_csv(folder / "events.csv", index=False)
        pd.DataFrame([starts]).to_csv(folder / "starts.csv", index=False)
        command = [*shlex.split(os.environ.get("RSCRIPT", "Rscript")), str(Path(__file__).parent / "peers" / script)]
        command += ["events.csv", "starts.csv", choice, str(repeats), "answer.csv"]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, start_new_session=True)
            try:
                status = process.wait(limit)
            except subprocess.TimeoutExpired:
                return Answer({}, None, None, (folder / "log").read_text())
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
        if status:
            raise RuntimeError(f"nlmixr2 failed:\n{(folder / 'log').read_text()[-2000:]}")
        values = pd.read_csv(folder / "answer.csv").iloc[0].to_dict()
        return Answer(values, values.pop("cold"), values.pop("warm"), (folder / "log").read_text())
