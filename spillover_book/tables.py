"""The book's saved tables: where they are, and whether a live result matches one."""

import gzip
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

from spillover.atomic import write_atomically

FORMAT_VERSION = 1
# Columns that a table of this format may lack, and what they hold then.
OPTIONAL_COLUMNS = {"claims": {"importance": "supporting", "instead": np.nan, "advice": np.nan}}
# Rows that only a released notebook reads, in files named as the book's own tables that lack them.
RELEASED_ROWS = Path(__file__).with_name("released_rows")
# How a reader's run of the current chapter has differed from the book's.
differences: list[str] = []


class TableMismatch(AssertionError):
    """A live result differs from the saved table."""


def is_full(data: str, default: str, save: bool) -> bool:
    """Check a chapter's settings, and say whether it is to fetch data and not use saved results."""
    if data not in (default, "full") or (save and data != "full"):
        raise ValueError(f'data must be "{default}" or "full", and save needs data="full"')
    return data == "full"


def strict() -> bool:
    """Say whether a difference from the book is an error, as it is in the build and the tests."""
    return os.environ.get("SPILLOVER_STRICT") == "1"


def note(difference: str) -> None:
    """Tell a reader, once in a chapter, that their results are not the book's."""
    from IPython.display import Markdown, display

    if not differences:
        text = (
            "*Note: this run differs from the book's, as it will after any edit. Its results are "
            "computed afresh, and the text around them may not describe them.*"
        )
        display(Markdown(f"{text} (First difference: `{difference}`.)"))
    differences.append(difference)


def differs(difference: str) -> None:
    """Raise `TableMismatch` in the build and the tests; give a reader a note."""
    if strict():
        raise TableMismatch(difference)
    note(difference)


def folder() -> Path:
    """Return ``$SPILLOVER_TABLES``, else the installed copy, else the checkout's tables."""
    if named := os.environ.get("SPILLOVER_TABLES"):
        return Path(named)
    return _own_folder()


def _own_folder() -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "saved_tables"
    return installed if installed.is_dir() else package.parent / "book" / "tables"


def saved(name: str) -> pd.DataFrame:
    """Read the saved table ``name``, given without its ending."""
    marker = folder() / "FORMAT"
    if marker.is_file() and marker.read_text().strip() != str(FORMAT_VERSION):
        raise ValueError(
            f"the tables in {folder()} have format {marker.read_text().strip()}; "
            f"this version of spillover reads format {FORMAT_VERSION}"
        )
    for path in (folder() / f"{name}.csv", folder() / f"{name}.csv.gz"):
        if path.is_file():
            table, optional = _read(path), OPTIONAL_COLUMNS.get(name, {})
            if (rows := RELEASED_ROWS / path.name).is_file() and folder() == _own_folder():
                table = pd.concat([table, _read(rows)], ignore_index=True)
            return table.assign(**{key: optional[key] for key in optional if key not in table})
    raise FileNotFoundError(f"no saved table {name!r} in {folder()}; `make reproduce` writes it")


def save(name: str, table: pd.DataFrame, *, compress: bool = False) -> None:
    """Write ``table``, without its index, to seven significant digits."""
    text = _text(table)
    if compress:
        write_atomically(folder() / f"{name}.csv.gz", gzip.compress(text.encode(), mtime=0))
    else:
        write_atomically(folder() / f"{name}.csv", text)


def save_released_rows(name: str, rows: pd.DataFrame) -> None:
    """Write the `RELEASED_ROWS` of the table ``name``, unless the tables are not the book's own."""
    if folder() == _own_folder():
        write_atomically(RELEASED_ROWS / f"{name}.csv", _text(rows))


def compare(
    name: str, live: pd.DataFrame, stored: pd.DataFrame, *, rtol: float, atol: float
) -> None:
    """Report, through `differs`, the first cell in which ``live`` is not ``stored``."""
    if difference := first_difference(name, live, stored, rtol=rtol, atol=atol):
        differs(difference)


def first_difference(
    name: str, live: pd.DataFrame, stored: pd.DataFrame, *, rtol: float, atol: float
) -> str | None:
    """Describe the first cell in which ``live`` is not ``stored``, if there is one."""
    live = _read(io.StringIO(_text(live)))
    if list(live.columns) != list(stored.columns) or len(live) != len(stored):
        return (
            f"{name}: the live result has {len(live)} rows of {list(live.columns)}, "
            f"the saved table {len(stored)} rows of {list(stored.columns)}"
        )
    for column in live.columns:
        ours, theirs = live[column], stored[column].reset_index(drop=True)
        if pd.api.types.is_numeric_dtype(ours) and pd.api.types.is_numeric_dtype(theirs):
            same = np.isclose(
                ours.to_numpy(float), theirs.to_numpy(float), rtol=rtol, atol=atol, equal_nan=True
            )
        else:
            same = (ours.astype(object) == theirs.astype(object)) | (ours.isna() & theirs.isna())
        if not np.all(same):
            row = int(np.argmin(same))
            return (
                f"{name}: column {column!r}, row {row + 1} is {ours[row]} live "
                f"and {theirs[row]} in the saved table"
            )
    return None


def _text(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, float_format="%.7g", lineterminator="\n")


def _read(source: Path | io.StringIO) -> pd.DataFrame:
    # Only an empty cell is missing: "None" and "NA" may be labels.
    return pd.read_csv(source, keep_default_na=False, na_values=[""])
