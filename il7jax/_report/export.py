"""`export`: a fit's tables and figures as files for a manuscript."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from il7jax._data.store import PathLike
from il7jax._errors import InputError, unknown
from il7jax._fitted.data import Data
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._report.contents import Contents, Written, gather
from il7jax._report.paper import for_reading
from il7jax._report.saved import EXPORT
from il7jax._report.text_tables import latex, markdown
from il7jax._results.display import flat
from il7jax._results.files import (
    FIT_FILE,
    RESULT_FILE,
    check_destination,
    new_path,
    versions,
    write_record,
    write_table,
)

_FIGURE_FORMATS = ("png", "svg", "pdf")
_TEXT_FORMATS: dict[str, Callable[[pd.DataFrame, bool], str]] = {"md": markdown, "tex": latex}
FORMATS = ("csv", *_TEXT_FORMATS, *_FIGURE_FORMATS)


def export(
    fit: Fit | PathLike,
    out: PathLike,
    *,
    formats: Sequence[str] = FORMATS,
    model: str | Model | None = None,
    data: Data | None = None,
    patients: int = 12,
    fixed_dosing: bool = False,
    by: str | None = None,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
) -> Written:
    """Write the tables and figures of a fit's report into a folder, with one file for each in each format.

    Args:
        fit: a fit, or its folder.
        out: the folder to create.
        formats: any of "csv", "md" and "tex" for tables, and "png", "svg" and "pdf" for figures. The default is all.
        model, data, patients, fixed_dosing, by, seed, device: as for `report`.
        overwrite: whether to replace an earlier export.
    """
    formats = [formats] if isinstance(formats, str) else list(formats)
    for name in [name for name in formats or [""] if name not in FORMATS]:
        raise unknown("format", name, FORMATS)
    if (check_destination(out, overwrite, folder=True) / FIT_FILE).exists():
        raise InputError(f"{out} holds a fit, which an export would replace. Choose another --out.")
    contents = gather(fit, out, model, data, patients, fixed_dosing=fixed_dosing, by=by, seed=seed, device=device)
    pictures = [kind for kind in _FIGURE_FORMATS if kind in formats]
    with new_path(out, overwrite, folder=True) as folder:
        for name, frame in contents.tables().items():
            _write_table(contents, frame, folder / name, formats)
        if pictures:
            for plan, figure in contents.figures():
                for kind in pictures:
                    figure.savefig(folder / f"{plan.name}.{kind}", dpi=200)
                    # The layout is settled, and working it out is half the time of a save.
                    figure.set_layout_engine("none")
        written = Written(
            str(out), sorted(file.name for file in folder.iterdir()), contents.missing, contents.warnings()
        )
        record = {"kind": EXPORT, "versions": versions(), "data": contents.fit.data, "result": written.to_dict()}
        write_record(record, folder / RESULT_FILE)
    return written


def _write_table(contents: Contents, table: pd.DataFrame, stem: Path, formats: Sequence[str]) -> None:
    """Write one table in each format. CSV keeps the code names and every column; the others are for readers."""
    if "csv" in formats:
        write_table(flat(table), stem.with_suffix(".csv"))
    for kind in _TEXT_FORMATS.keys() & set(formats):
        shown = contents.names.table(for_reading(stem.name, table, contents.fit))
        text = _TEXT_FORMATS[kind](shown, contents.fit.data["synthetic"])
        stem.with_suffix(f".{kind}").write_text(text, encoding="utf-8")
