"""What commands print, and where: results on standard output, all else on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Exit, Option

from il7jax._cli.options import AsJson, Overwrite

NOT_CONVERGED, BAD_INPUT, CANNOT_WRITE, INTERRUPTED = 1, 2, 3, 130


def say(text: str) -> None:
    from il7jax._data.findings import printable

    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def print_json(record: Any) -> None:
    from il7jax._results.files import jsonable

    print(json.dumps(jsonable(record), indent=1, allow_nan=False), flush=True)


def show(result: Any, as_json: bool) -> None:
    warn(result.warnings)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result._text(), flush=True)


@dataclass(frozen=True)
class Destination:
    """Where a result goes. The folder is checked as the command starts, before any work."""

    out: Annotated[str | None, Option(metavar="DIR", help="Save the result in this folder.")] = None
    overwrite: Overwrite = False
    as_json: AsJson = False

    def __post_init__(self) -> None:
        if self.out is not None:
            from il7jax._results.files import check_destination

            check_destination(self.out, self.overwrite, folder=True)

    def deliver(self, result: Any, status: int = 0, **saving: Any) -> None:
        """Print the result, save it if --out was given, and exit with `status` unless that is 0.

        Printing comes first, so that a full disk does not lose the result. It is saved even if printing fails, as it
        does on a closed pipe.
        """
        try:
            show(result, self.as_json)
        finally:
            if self.out is not None:
                result.save(self.out, overwrite=self.overwrite, **saving)
        if status:
            raise Exit(status)


@contextmanager
def iterations(objective: str) -> Iterator[Callable[[Any], None]]:
    """Progress of a fit: a line for each iteration in a log. A terminal shows the latest, with the estimates."""
    from il7jax._fit.climb import in_words

    def line(step: Any) -> str:
        return (
            f"iteration {step.iteration:3}  {objective} {step.penalized_loglik:.4f}  RDM {step.rdm:.1e}  {step.method}"
        )

    if not sys.stderr.isatty():
        yield lambda step: say(line(step))
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting (a model's first run compiles it)") as status:
        yield lambda step: status.update(f"{line(step)}\n{in_words(step.estimates)}")
