"""The commands `diagnose`, `report` and `export`."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import AsJson, Device, Overwrite, Reading, Texts, listed
from il7jax._cli.output import Destination, show

FitFolder = Annotated[str, Argument(metavar="FIT", help="A folder written by fit --out.")]
Patients = Annotated[int, Option(metavar="N", help="How many individual fits to draw for each output.")]


@dataclass(frozen=True)
class Checking(Reading):
    """The options that supply a saved fit's missing model or data, and that say how to check the fit."""

    model: Annotated[str | None, Option(metavar="M", help="The model, if FIT lacks it: a name or file.py:name.")] = None
    data: Annotated[str | None, Option(metavar="FILE", help="The rows, if the fit was saved without them.")] = None
    fixed_dosing: Annotated[
        bool, Option("--fixed-dosing", help="No dose depended on a value: add the classic check and NPDE.")
    ] = False
    by: Annotated[str | None, Option(metavar="COLUMN", help="Check in groups: a covariate, or first_dose.")] = None
    seed: Annotated[int, Option(metavar="S", help="For the simulations.")] = 0
    device: Device = None

    def options(self, fit: str) -> dict[str, Any]:
        from il7jax._fitted.parameters import resolve

        model = il7jax.model(self.model) if self.model else None
        cohort = self.read(self.data, resolve(fit, model).model) if self.data else None
        shared = {"fixed_dosing": self.fixed_dosing, "by": self.by, "seed": self.seed, "device": self.device or "auto"}
        return shared | {"model": model, "data": cohort}


@command
def diagnose(
    fit: Annotated[str, Argument(metavar="FIT", help="A fit's folder; with --data, also paper or a JSON file.")],
    checking: Checking,
    destination: Destination,
) -> None:
    """Test a fit against its data, or against other --data, and find the patients and priors that affect it most.

    Example: il7jax diagnose run1
    """
    from il7jax._results.sharing import refuse_rows_at

    refuse_rows_at(destination.out, "a diagnosis")
    destination.deliver(il7jax.diagnose(fit, **checking.options(fit)))


@command
def report(
    fit: FitFolder,
    checking: Checking,
    out: Annotated[str, Option(metavar="FILE.html", help="The file to write.")],
    patients: Patients = 12,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write one HTML file with a fit's verdict, tables and figures, and the results saved in its folder.

    Example: il7jax report run1 --out run1.html
    """
    show(il7jax.report(fit, out, patients=patients, overwrite=overwrite, **checking.options(fit)), as_json)


@command
def export(
    fit: FitFolder,
    checking: Checking,
    out: Annotated[str, Option(metavar="DIR", help="The folder to write.")],
    formats: Annotated[
        Texts, Option("--format", metavar="F,F", help="Among csv, md, tex, png, svg and pdf; all by default.")
    ] = None,
    patients: Patients = 12,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write a fit's tables as CSV, Markdown and LaTeX, and its figures as PNG, SVG and PDF.

    Example: il7jax export run1 --format tex,pdf --out manuscript
    """
    options: dict[str, Any] = checking.options(fit) | ({"formats": listed(formats)} if formats else {})
    show(il7jax.export(fit, out, patients=patients, overwrite=overwrite, **options), as_json)
