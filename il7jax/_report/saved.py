"""The results that were saved inside a fit's folder, such as sweeps and protocols."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from il7jax._errors import InputError
from il7jax._results.files import RESULT_FILE, read_record

EXPORT = "export"


class Saved(NamedTuple):
    name: str
    heading: list[str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    svg: bytes | None


def saved_results(folder: Path) -> tuple[list[Saved], list[str]]:
    """Those that can be read, and a sentence for each that cannot."""
    found, damaged = [], []
    for path in sorted(folder.glob(f"*/**/{RESULT_FILE}")):
        name = path.parent.relative_to(folder)
        if any(part.startswith(".") for part in name.parts) or not _inside(path, folder):
            continue
        try:
            if (record := read_record(path))["kind"] != EXPORT:
                found.append(_restored(name.as_posix(), record["shown"], path.with_name("figure.svg"), folder))
        except (InputError, OSError, KeyError, TypeError, ValueError, AttributeError):
            damaged.append(
                f"{name.as_posix()}: this saved result is damaged, or is from a newer il7jax. Save it again."
            )
    return found, damaged


def _inside(path: Path, folder: Path) -> bool:
    """A report is passed on, so a link must not bring a file from elsewhere into it."""
    return path.is_file() and path.resolve().is_relative_to(folder.resolve())


def _restored(name: str, shown: dict, figure: Path, folder: Path) -> Saved:
    tables = {
        title: pd.DataFrame(table["data"], columns=table["columns"], dtype=object)
        for title, table in shown["tables"].items()
    }
    heading, notes = ([str(line) for line in shown[part]] for part in ("heading", "notes"))
    return Saved(name, heading, tables, notes, figure.read_bytes() if _inside(figure, folder) else None)
