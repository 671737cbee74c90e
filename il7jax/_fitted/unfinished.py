"""A fit that did not converge replaces no finished result. A command saves it beside that one."""

from itertools import count
from pathlib import Path

from il7jax._data.store import PathLike
from il7jax._errors import InputError, WriteError
from il7jax._results.files import FIT_FILE, RESULT_FILE, read_record


def refuse_to_replace_finished(path: PathLike) -> None:
    if _holds_finished(Path(path).resolve()):
        raise WriteError(
            f"{path} holds a finished result, which is kept, and this fit did not converge. Choose another --out."
        )


def place_for_unfinished(out: str) -> str:
    """`out` itself, unless that holds a finished result. Then the first free name beside it."""
    folder = Path(out).resolve()
    if not _holds_finished(folder):
        return out
    endings = (".unfinished" if number == 1 else f".unfinished-{number}" for number in count(1))
    return next(name for ending in endings if not Path(name := f"{folder}{ending}").exists())


def _holds_finished(folder: Path) -> bool:
    """Whether the folder holds anything worth keeping: a result, a study's refits, or a fit in a subfolder.

    The folder's own fit counts too, unless it can be read and did not converge.
    """
    if any(folder.glob(f"**/{RESULT_FILE}")) or any(folder.glob("*/**/refits.jsonl")):
        return True
    if any(folder.glob(f"*/**/{FIT_FILE}")):
        return True
    if not (folder / FIT_FILE).exists():
        return False
    try:
        return read_record(folder / FIT_FILE).get("converged") is not False
    except InputError:
        return True
