"""Run a study's refits, in this process or on workers, and record each group of them as it finishes."""

import hashlib
import json
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from il7jax._data.store import PathLike
from il7jax._errors import InputError, whole_number
from il7jax._results.files import versions
from il7jax._studies.running import cluster, journal
from il7jax._studies.running.journal import Journal, Record
from il7jax._studies.running.progress import Report, reporting

MOST_REFITS = 1_000_000
_MOST_WORKERS = 1024  # each is a process of its own on this machine
_GROWTH, _SECONDS_A_GROUP = 4, 40.0


@dataclass(frozen=True)
class Running:
    """Where refits run and where they are kept. `il7jax.profile` says what each option means."""

    workers: int | None
    client: Any
    checkpoint: PathLike | None
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number("--workers", self.workers, 1, _MOST_WORKERS)
            if self.client is not None:
                raise InputError("Give --workers or --scheduler, not both.")
        if not (self.client is None or isinstance(self.client, str) or hasattr(self.client, "submit")):
            raise InputError(f"`client` must be a dask.distributed.Client or an address; got {self.client!r}.")
        if self.distributed:
            cluster.require_dask()

    @property
    def distributed(self) -> bool:
        return self.workers is not None or self.client is not None

    @contextmanager
    def start(self, study: str, identity: Mapping[str, Any], unit: str = "refits") -> Iterator["Runner"]:
        """Open the checkpoint, the cluster and the progress display, and yield a `Runner` that uses them.

        Args:
            study: the name of the command.
            identity: all that the refits depend on besides their own arguments, by name.
            unit: what the progress display calls the jobs.
        """
        identity = {"command": study, **identity, "versions": {name: versions()[name] for name in ("il7jax", "jax")}}
        with ExitStack() as stack:
            kept = stack.enter_context(journal.opened(self.checkpoint, identity))
            client = stack.enter_context(cluster.connected(self.workers, self.client)) if self.distributed else None
            yield Runner(kept, client, stack.enter_context(reporting(study, unit, self.progress)))


class Runner:
    def __init__(self, kept: Journal, client: Any, report: Report) -> None:
        self._journal, self._client, self._report = kept, client, report
        self._done = self._planned = self._group_size = 0

    def expect(self, refits: int) -> None:
        """Tell the progress display that so many more refits will follow, so that it can estimate the time left."""
        self._planned = max(self._planned, self._done + refits)

    def map(self, task: Callable[..., Record], context: Any, jobs: Sequence[Sequence]) -> list[Record]:
        """Return `task(context, *job)` for each job, in order. A job that the journal already holds is not run."""
        return self.map_groups(task.__name__, partial(_each, task), context, jobs, (1, 1))

    def map_groups(
        self, name: str, task: cluster.Task, context: Any, jobs: Sequence[Sequence], sizes: tuple[int, int]
    ) -> list[Record]:
        """Do as `map` does, for a task that takes a group of jobs. No record may depend on the rest of its group.

        Args:
            name: the name under which the journal files these jobs. Saved checkpoints depend on it.
            sizes: the fewest and the most jobs that a group should have.
        """
        keys = [hashlib.sha256(json.dumps([name, job]).encode()).hexdigest()[:24] for job in jobs]
        left = {key: job for key, job in zip(keys, jobs, strict=True) if key not in self._journal.records}
        self.expect(len(jobs))
        self._done += len(jobs) - len(left)
        if self._client is None or not left:
            finished = self._in_this_process(task, context, left, sizes)
        else:
            finished = cluster.completed(self._client, task, context, left, sizes[1])
        with closing(finished):
            for records in finished:
                self._journal.add(records)
                self._done += len(records)
                self._report(self._done, self._planned)
        return [self._journal.records[key] for key in keys]

    def _in_this_process(
        self, task: cluster.Task, context: Any, jobs: Mapping[str, Sequence], sizes: tuple[int, int]
    ) -> Generator[dict[str, Record], None, None]:
        """Run the jobs here in groups, and yield each group's records.

        Groups grow only while they finish quickly, so that a slow model still shows progress and saves its work.
        """
        waiting = iter(jobs)
        while keys := list(islice(waiting, size := int(np.clip(self._group_size, *sizes)))):
            began = time.monotonic()
            yield dict(zip(keys, task(context, [jobs[key] for key in keys]), strict=True))
            if _GROWTH * (time.monotonic() - began) < _SECONDS_A_GROUP and len(keys) == size > 1:
                self._group_size = _GROWTH * size


def _each(task: Callable[..., Record], context: Any, jobs: Sequence[Sequence]) -> list[Record]:
    return [task(context, *job) for job in jobs]
