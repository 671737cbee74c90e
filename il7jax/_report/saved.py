"""The results that were saved inside a fit's folder, such as sweeps and protocols."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import pandas as pd

from il7jax._errors import InputError
from il7jax._results import sharing
from il7jax._results.files import RESULT_FILE, read_record
from il7jax._results.integrity import checksum
from il7jax._results.result import WARNING

EXPORT = "export"
_FIGURE = "figure.svg"


class Outcome(NamedTuple):
    """What one protocol achieves, for one patient or on average over a virtual trial.

    `days_under` counts the days with CD4 under `target`, within `horizon` days. `extrapolated` says whether the
    protocol reaches beyond the fitted data.
    """

    injections: float
    days_under: float
    target: float
    horizon: float
    extrapolated: bool


class Saved(NamedTuple):
    """A saved result, as it was displayed. `protocols` is empty unless the result compares protocols."""

    name: str
    kind: str
    protocols: dict[str, Outcome]
    heading: list[str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    svg: bytes | None

    @property
    def title(self) -> str:
        return self.heading[0] if self.heading else self.name


def saved_results(folder: Path, without_data: bool = False) -> tuple[list[Saved], list[str]]:
    """The readable results under a fit's folder, and a sentence about each that is damaged or left out.

    `without_data` leaves out what quotes the data, as a result may if it is older or was copied into the folder.
    """
    found, damaged = [], []
    for path in sorted(folder.glob(f"*/**/{RESULT_FILE}")):
        name = path.parent.relative_to(folder)
        if any(part.startswith(".") for part in name.parts) or not _inside(path, folder):
            continue
        try:
            record = read_record(path)
            if record["kind"] == EXPORT:
                continue
            if without_data and not record.get("without_data"):
                if sharing.shows_rows(record["kind"], record["result"]):
                    damaged.append(f"{name.as_posix()}: this saved result shows patients' rows, which the fit lacks.")
                    continue
                record["shown"]["heading"] = _shared_heading(record["kind"], record["shown"]["heading"])
            svg = _figure(path.with_name(_FIGURE), folder)
            broken = [_FIGURE] if svg is None else []
            broken += _damaged_tables(path.parent, record, folder)
            found.append(_restored(name.as_posix(), record, svg))
        except (InputError, OSError, KeyError, TypeError, ValueError, AttributeError):
            damaged.append(
                f"{name.as_posix()}: this saved result is damaged, or is from a newer il7jax, "
                f"so its {RESULT_FILE} cannot be read. Save it again."
            )
        else:
            damaged += [f"{name.as_posix()}: its {file} is damaged or missing. Save it again." for file in broken]
    return found, damaged


def _shared_heading(kind: str, heading: list[str]) -> list[str]:
    warnings = [line.removeprefix(WARNING) for line in heading if line.startswith(WARNING)]
    others = [sharing.shared_sentence(line) for line in heading if not line.startswith(WARNING)]
    return [*others, *(WARNING + text for text in sharing.shared_warnings_of(kind, warnings))]


def _figure(path: Path, folder: Path) -> bytes | None:
    """The bytes of a saved SVG, or None if it is missing, outside the folder or not well-formed XML.

    Users may retouch a figure, so it is not checked against a checksum.
    """
    if not _inside(path, folder):
        return None
    svg = path.read_bytes()
    try:
        expat.ParserCreate().Parse(svg, True)
    except expat.ExpatError:
        return None
    return svg


def _damaged_tables(result: Path, record: dict, folder: Path) -> list[str]:
    """The names of a result's CSV files that have changed since they were saved.

    Results saved in format 1 have no checksums, so there only a last line that was cut short can be detected.
    """
    tables = {path.name: path.read_bytes() for path in sorted(result.glob("*.csv")) if _inside(path, folder)}
    if record["format_version"] == 1:
        return [name for name, content in tables.items() if not content.endswith(b"\n")]
    return [name for name, expected in record["files"].items() if checksum(tables.get(name, b"")) != expected]


def _inside(path: Path, folder: Path) -> bool:
    """Whether the path is a file within the folder. Reports get shared, so a link must not pull in outside files."""
    return path.is_file() and path.resolve().is_relative_to(folder.resolve())


def _restored(name: str, record: dict, svg: bytes | None) -> Saved:
    shown = record["shown"]
    tables = {
        title: pd.DataFrame(table["data"], columns=table["columns"], dtype=object)
        for title, table in shown["tables"].items()
    }
    heading, notes = ([str(line) for line in shown[part]] for part in ("heading", "notes"))
    return Saved(name, record["kind"], _protocols(record), heading, tables, notes, svg)


def _protocols(record: dict) -> dict[str, Outcome]:
    found, outcomes = record["result"], {}
    if record["kind"] == "protocols":
        for name, row in found["protocols"].items():
            outcomes[name] = _outcome(row["injections"], row["days_under"], row["rule"], row["extrapolation"])
    if record["kind"] == "trial":
        for rule in found["rules"]:
            name, row = rule["name"], found["protocols"][rule["name"]]
            means = row["injections"]["mean"], row["days_under"]["mean"]
            outcomes[name] = _outcome(*means, rule, found["extrapolation"][name])
    return outcomes


def _outcome(injections: Any, days: Any, rule: dict, flags: list[str]) -> Outcome:
    return Outcome(float(injections), float(days), float(rule["target"]), float(rule["horizon"]), bool(flags))
