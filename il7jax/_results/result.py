"""What every result can do: show itself, turn into JSON, and be saved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from il7jax._data.store import PathLike
from il7jax._results import sharing
from il7jax._results.display import as_html, as_text, flat
from il7jax._results.files import RESULT_FILE, new_path, versions, write_record, write_table
from il7jax._results.integrity import checksums
from il7jax._wording import for_caller

WARNING = "Warning: "


class Shown(ABC):
    """The base of every result that shows itself as text, as HTML and as JSON.

    Subclasses are frozen dataclasses with `repr=False`, and have a field `warnings`.
    """

    warnings: Sequence[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values. This is what a command prints with `--json`."""

    @abstractmethod
    def _heading(self) -> list[str]:
        """The lines above the tables: first the verdict, then what was analysed."""

    @abstractmethod
    def _tables(self) -> Mapping[str, pd.DataFrame]:
        """The tables to show, by title. A title may be empty."""

    def _notes(self) -> list[str]:
        return []

    def _text(self) -> str:
        """The result as a command prints it. The warnings are left out, since commands send them to standard error."""
        return as_text(self._heading(), self._tables(), self._notes())

    def __repr__(self) -> str:
        return as_text(*self._for_python())

    def _repr_html_(self) -> str:
        return as_html(*self._for_python())

    def _for_python(self) -> tuple[list[str], Mapping[str, pd.DataFrame], list[str]]:
        return [*map(for_caller, self._warned_heading())], self._tables(), [*map(for_caller, self._notes())]

    def _warned_heading(self) -> list[str]:
        return [*self._heading(), *(WARNING + warning for warning in self.warnings)]


class Result(Shown):
    """The result of a study or a simulation. Subclasses also have a field `table`, which is tidy.

    It saves as a folder of `result.json`, `table.csv` and `figure.svg`. The JSON holds all that is shown, so that a
    report can include a result that is saved inside a fit's folder without knowing its kind.
    """

    kind: ClassVar[str]
    table: pd.DataFrame

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw on matplotlib Axes, new ones by default, and return them."""

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"": self.table}

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Save the result as a folder, which is written completely or not at all.

        Args:
            path: the folder to create. Inside the folder of a fit that was saved without its data, all that quotes the
                data is left out, and a result that shows patients' rows is refused.
            overwrite: whether to replace an earlier result at `path`.
        """
        if sharing.shows_rows(self.kind, self.to_dict()):
            sharing.refuse_rows_at(path, "this result")
        shared = self._is_private or sharing.folder_without_data(path) is not None
        result = self._to_share() if shared else self
        with new_path(path, overwrite, folder=True) as folder:
            result._write(folder)
            result._write_record(folder, shared)

    @property
    def _is_private(self) -> bool:
        """Whether the result is saved without quoting the data, wherever it goes."""
        return False

    def _to_share(self) -> Self:
        """This result less all that quotes the data."""
        return replace(self, warnings=sharing.shared_warnings_of(self.kind, self.warnings))  # type: ignore[type-var]

    def _write(self, folder: Path) -> None:
        write_table(flat(self.table), folder / "table.csv")
        np.ravel(self.plot())[0].figure.savefig(folder / "figure.svg", metadata={"Date": None})

    def _write_record(self, folder: Path, shared: bool) -> None:
        shown = {
            "heading": self._warned_heading(),
            "tables": {title: flat(frame).to_dict("split", index=False) for title, frame in self._tables().items()},
            "notes": self._notes(),
        }
        record = {"kind": self.kind, "versions": versions(), "result": self.to_dict(), "shown": shown}
        write_record(record | {"without_data": shared, "files": checksums(folder, "*.csv")}, folder / RESULT_FILE)
