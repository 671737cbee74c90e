"""`report`: one HTML file that needs no other, and runs no script."""

import base64
import io
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from il7jax._data.cohort import describe_counts
from il7jax._data.store import PathLike
from il7jax._diagnostics import information
from il7jax._errors import InputError
from il7jax._fit.settings import Settings
from il7jax._fitted.data import Data
from il7jax._fitted.result import Fit
from il7jax._fitted.verdict import describe_numerics
from il7jax._model.model import Model
from il7jax._report import description, summary
from il7jax._report.contents import Contents, Written, gather
from il7jax._report.figures import CHECKS, EFFECTS, ESTIMATES, NUMERICS, PATIENTS
from il7jax._report.names import Names
from il7jax._report.paper import for_reading, split_at_priors
from il7jax._report.saved import Saved, saved_results
from il7jax._results.display import cells, flat, is_numeric
from il7jax._results.files import check_destination, jsonable, new_path, versions
from il7jax._results.typesetting import in_html

_MOST_ROWS = 100


def report(
    fit: Fit | PathLike,
    out: PathLike,
    *,
    model: str | Model | None = None,
    data: Data | None = None,
    patients: int = 12,
    fixed_dosing: bool = False,
    by: str | None = None,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
) -> Written:
    """Write a fit's verdict, tables and figures as one self-contained HTML file.

    The report also lists anything that it could not show, and why.

    Args:
        fit: a fit, or its folder. Results that are saved inside the folder are included.
        out: the file to write, whose name must end in .html.
        model, data: the model and the data, if `fit` is a folder that lacks them. See `load`.
        patients: how many individual fits to draw for each output.
        fixed_dosing, by, seed, device: the options of the model checks. See `diagnose`.
        overwrite: whether to replace the file if it exists.
    """
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report's file must end in .html; got {out}.")
    check_destination(out, overwrite, folder=False)
    contents = gather(fit, out, model, data, patients, fixed_dosing=fixed_dosing, by=by, seed=seed, device=device)
    figures = [(plan, _svg(figure)) for plan, figure in contents.figures()]
    without_data = contents.fit._origin.cohort is None
    saved, damaged = ([], []) if isinstance(fit, Fit) else saved_results(Path(fit), without_data)
    missing = [*contents.missing, *damaged]
    page = _template(contents.names).render(_context(contents, saved), figures=figures, missing=missing)
    with new_path(out, overwrite, folder=False) as draft:
        draft.write_text(page, encoding="utf-8")
    parts = [*(plan.name for plan, _ in figures), *(result.name for result in saved)]
    return Written(str(out), parts, missing, contents.warnings())


def _template(names: Names) -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: Markup(in_html(value)) if type(value) is str else value,
    )
    environment.filters |= {"laid_out": _laid_out, "image": _image, "named": names.table, "told": names.sentence}
    return environment.from_string((files("il7jax._report") / "report.html").read_text(encoding="utf-8"))


def _context(contents: Contents, saved: list[Saved]) -> dict[str, Any]:
    fit, found = contents.fit, contents.diagnosis
    tables = {name: for_reading(name, table, fit) for name, table in contents.tables().items()}
    tables["estimates"], tables["priors"] = split_at_priors(tables["estimates"])
    weak = information.describe_directions(tables["directions"]) if "directions" in tables else []
    observations = {fit._captions.long(name): count for name, count in fit.data["observations"].items()}
    return {
        "fit": fit,
        "counts": describe_counts(fit.data | {"observations": observations}, fit.data["synthetic"]),
        "verdict": summary.verdict(fit, found),
        "effects": [*summary.main_effects(fit), *summary.protocols(saved)],
        "warnings": contents.warnings(),
        "findings": found._findings() if found else weak,
        "in_words": description.in_words(fit),
        "equations": description.equations(fit),
        "meanings": description.meanings(fit),
        "tables": tables,
        "diagnosis": found,
        "checks": {} if found is None else dict(list(found._tables().items())[:2]),
        "saved": saved,
        "sections": {
            "estimates": EFFECTS,
            "checks": CHECKS,
            "patients": PATIENTS,
            "basis": ESTIMATES,
            "repeat": NUMERICS,
        },
        "numerics": describe_numerics(fit.numerics),
        "call": _call(fit),
        "reading": {} if fit._origin.cohort is None else fit.cohort.reading,
        "written_by": versions()["il7jax"],
    }


def _call(fit: Fit) -> str:
    """The call that makes this fit, with every option that is not at its default."""
    defaults, settings = (jsonable(asdict(options)) for options in (Settings(), fit._origin.settings))
    arguments = ["data", repr(fit.model) if fit._origin.built_in else "model"]
    arguments += [f"{name}={value!r}" for name, value in settings.items() if value != defaults[name]]
    return f"il7jax.fit({', '.join(arguments)})"


def _laid_out(frame: pd.DataFrame) -> dict[str, Any]:
    shown = cells(frame.head(_MOST_ROWS))
    numeric = [is_numeric(column) for _, column in flat(frame).items()]
    return {
        "header": list(zip(shown.columns, numeric, strict=True)),
        "rows": [list(zip(row, numeric, strict=True)) for row in shown.itertuples(index=False)],
        "more": len(frame) - len(shown),
    }


def _svg(figure: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    return buffer.getvalue()


def _image(svg: bytes) -> str:
    """The SVG as a data URL for an <img> tag, in which it can neither run a script nor fetch anything."""
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
