"""The columns of a Stata, SPSS or SAS file, through pyreadstat."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.formats.file import File, require
from jaxqr.table.formats.statistical.dates import by_format
from jaxqr.table.formats.statistical.transport import one_table
from jaxqr.table.options import ReadOptions, flag
from jaxqr.table.stored import Stored, check_encoding


def read_statistical(file: File, options: ReadOptions) -> list[Stored]:
    """The stored codes and their labels, with special and user-defined missing values as NaN."""
    if file.kind == "xpt":
        file = file._replace(content=one_table(file.content, options.sheet))
    library = require("pyreadstat", "stats")
    try:
        return _read(library, file, options.encoding)
    except (library.ReadstatError, UnicodeError) as error:
        is_about_text = isinstance(error, UnicodeError) or "encoding" in str(error) or "character" in str(error)
        if not is_about_text:
            raise
        if options.encoding or file.kind == "por":
            raise InputError(
                f"the file's text is not in the encoding {options.encoding or 'that it declares'}. "
                f"Name another, as in {flag('encoding', 'cp1252')}."
            ) from error
        # One bad byte, as in a comment cut off within a letter, stops the library. Latin-1 lets every byte through.
        return [_as_utf8(column) for column in _read(library, file, "latin1")]


def _read(library: Any, file: File, encoding: str | None) -> list[Stored]:
    kind = file.kind
    read = getattr(library, "read_xport" if kind == "xpt" else f"read_{kind}")
    settings = {"encoding": encoding} if encoding and kind != "por" else {}
    table, details = read(io.BytesIO(file.content), disable_datetime_conversion=True, **settings)
    catalogue = _catalogue(library, file.path, settings) if kind in ("sas7bdat", "xpt") else {}
    columns = []
    for name, values in table.items():
        shown_as = details.original_variable_types.get(name) or ""
        stored_as = details.readstat_variable_types[name]
        dates = None if stored_as == "string" else by_format(name, values, kind, shown_as)
        if dates:
            columns.append(dates)
            continue
        if stored_as == "float" and values.dtype.kind == "f":
            values = _as_entered(values)
        format_name = shown_as.upper().rstrip("0123456789.")
        labels = details.variable_value_labels.get(name) or catalogue.get(format_name, {})
        columns.append(Stored(name, values, labels))
    return columns


def _as_entered(values: pd.Series) -> pd.Series:
    """The numbers as they were typed. Stata's default float32 stores 1.1 as 1.10000002, but whole numbers exactly."""
    return values.where(values % 1 == 0, values.to_numpy(np.float32).astype(str).astype(float))


def _catalogue(library: Any, path: Path, settings: dict[str, str]) -> dict[str, dict[Any, str]]:
    """The value labels by the name of their format, which SAS keeps in a file beside the data."""
    for stem in (path.stem, "formats"):
        beside = path.with_name(f"{stem}.sas7bcat")
        if beside.is_file():
            try:
                _, details = library.read_sas7bcat(str(beside), **settings)
            except (library.ReadstatError, library.PyreadstatError, UnicodeError):
                continue  # The data are whole without their labels.
            return {name.upper(): labels for name, labels in details.value_labels.items()}
    return {}


def _as_utf8(column: Stored) -> Stored:
    """Decode as UTF-8 a column that was read as Latin-1."""

    def decoded(value: Any) -> Any:
        return value.encode("latin-1").decode("utf-8", "surrogateescape") if isinstance(value, str) else value

    values = column.values
    if pd.api.types.is_string_dtype(values.dtype):
        values = pd.Series(list(map(decoded, values)), dtype=object)
    labels = {decoded(code): decoded(label) for code, label in column.labels.items()}
    return check_encoding(Stored(decoded(column.name), values, labels, column.problem))
