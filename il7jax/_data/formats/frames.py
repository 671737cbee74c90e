"""DataFrames, and the binary formats that other libraries read into one."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data import limits
from il7jax._data.table import Table, make_column
from il7jax._errors import InputError


def read_frame(name: str, frame: pd.DataFrame, kind: str) -> Table:
    """The table in a DataFrame, whose rows are numbered from 1. A named index counts as columns."""
    limits.check_shape(name, *frame.shape)
    levels = [i for i, level in enumerate(frame.index.names) if level is not None and level not in list(frame.columns)]
    columns = [make_column(frame.index.names[i], frame.index.get_level_values(i)) for i in levels]
    columns += [make_column(header, values) for header, values in frame.items()]
    return Table(name, columns, np.arange(1, len(frame) + 1), how={"format": kind})


def optional_library(name: str, module: str) -> Any:
    """Import the library that the file of this name needs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {name} needs {module.partition(".")[0]}. In your clone of il7jax, run: pip install ".[formats]"'
        ) from None


def read_parquet(name: str, path: Path) -> pd.DataFrame:
    with optional_library(name, "pyarrow.parquet").ParquetFile(path) as file:
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check_limit(name, unpacked, limits.FILE_BYTES, "bytes unpacked")
        return file.read().to_pandas()


def read_stata(name: str, path: Path) -> pd.DataFrame:
    # A value's label, such as "Baseline" for day 0, would hide its number.
    return pd.read_stata(path, convert_categoricals=False)
