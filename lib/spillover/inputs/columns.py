"""Finding the columns of any data frame, and reading numbers and labels however they are spelt."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from spillover.inputs.limits import check_size
from spillover.model.parameters import Array, Index

MISSING = frozenset({"", ".", "..", "-", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a"})
_WORDS = dict.fromkeys(MISSING, np.nan) | {"true": 1, "false": 0}
_STATA_MISSING = re.compile(r"\.[a-z]|<NA>")
_SPELLINGS = {
    ".": re.compile(r"[-+]?((\d+|[1-9]\d{0,2}([, ']\d{3})+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?"),
}
_ACCOUNTANTS = re.compile(r"\( ?([\d.,][\d.,' ]*?) ?\)|([\d.,' ]*\d)-")
_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?[-)]?|true|false", re.IGNORECASE)
# Accents, invisible characters, and punctuation that is no part of a number or a grade (A-).
_PUNCTUATION = re.compile(r"[\u0300-\u036f\u200b-\u200d\ufeff]|[\s.,;:'\u2019\"*_/]+(?!\d)|-(?=\D)")
_WHOLE = re.compile(r"-?\d+([.,]0{1,2})?|-?\d+\.0+|\d\.\d+[eE]\+?\d{1,2}")


def as_table(data: Any) -> pd.DataFrame:
    """Return a copy of ``data``, in which the named levels of the index are columns too."""
    table = as_pandas(data, "rows")
    if table is None:
        raise TypeError(
            "data must be a DataFrame of pandas or polars, or an Arrow table, not a "
            f"{type(data).__name__}"
        )
    levels = [name for name in table.index.names if name not in (None, "line", *table.columns)]
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def as_pandas(data: Any, what: str) -> pd.DataFrame | None:
    """Return ``data`` in pandas, or None if it is no frame. ``what`` names its rows' limit."""
    if isinstance(data, pd.DataFrame):
        check_size(what, len(data))
        return data
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    check_size(what, len(frame))
    # Column by column, since a polars frame's own conversion needs pyarrow.
    columns: dict[str, Any] = {}
    for name, kind in frame.schema.items():
        if kind.is_integer() or kind.is_float():
            columns[name] = frame[name].to_numpy()
        else:
            categorical = kind in (nw.Categorical, nw.Enum)
            columns[name] = pd.Series(
                frame[name].to_list(), dtype="category" if categorical else object
            )
    return pd.DataFrame(columns)


def clean(text: str) -> str:
    """Trim ``text`` and replace look-alikes (no-break spaces, wide digits, the minus sign)."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()


def simplified(name: Hashable) -> str:
    """Return a column's name without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", clean(str(name)).casefold())


def some(items: Iterable[Any], limit: int = 5) -> str:
    """List the first few ``items`` for a message."""
    texts = [repr(str(item)[:60]) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def counted(count: int | np.integer, noun: str) -> str:
    """Return, say, "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def locate(index: pd.Index, where: Any) -> str:
    """Name the first row at which ``where`` is true. A file's rows are named by their line."""
    return f"{'line' if index.name == 'line' else 'row'} {index[int(np.argmax(where))]}"


def find_column(columns: Sequence[Hashable], name: Hashable) -> int:
    """Return the position of the column ``name``; failing that, of the one spelt like it."""
    if not isinstance(name, str | int | np.integer):
        raise ValueError(f"expected the name of a column, not a {type(name).__name__}")
    found = [at for at, column in enumerate(columns) if column == name] or [
        at for at, column in enumerate(columns) if simplified(column) == simplified(name)
    ]
    if len(found) > 1:
        raise ValueError(
            f"{name!r} could be any of the columns {some(columns[at] for at in found)}; rename one"
        )
    if not found:
        guess = get_close_matches(str(name), [str(column) for column in columns], n=1)
        raise ValueError(
            f"there is no column {name!r}"
            + (f" (did you mean {guess[0]!r}?)" if guess else "")
            + f"; the columns are {some(columns, 20)}"
        )
    return found[0]


def read_numbers(
    columns: Sequence[pd.Series], decimal: str | None = None, *, doubt_points: bool = False
) -> list[Array]:
    """Read columns of one table as finite numbers, with NaN for what is missing.

    A value such as 1,234 is read with the decimal mark that the rest of its column shows, or
    else the other columns; if nothing shows it, that is an error. The same goes for 1.234 if
    ``doubt_points`` is set or another column has decimal commas.
    """
    distinct = [*map(_distinct_cells, columns)]
    shown = [_decimal_marks(cells) for _, cells in distinct]
    in_table = set().union(*shown)
    doubtful = "[,.]" if doubt_points or "," in in_table else ","
    results = []
    for column, (codes, cells), marks in zip(columns, distinct, shown, strict=True):
        if cells:
            values = _parse(column, codes, cells, set(decimal or marks or in_table), doubtful)
        else:
            values = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(values).any():
            raise ValueError(
                f"column {column.name!r} is infinite in {locate(column.index, np.isinf(values))} "
                "(the logarithm of zero?); leave the cell empty if the value is unknown"
            )
        results.append(values)
    return results


def _distinct_cells(column: pd.Series) -> tuple[Any, list[Any]]:
    """Return codes into the distinct cells, each a number or a text still to be read.

    A column of numbers has no cells to read.
    """
    if column.dtype.kind in "biuf":
        return None, []
    codes, distinct = pd.factorize(column)
    cells = []
    for cell in distinct.tolist():
        if not isinstance(cell, int | float | Decimal | np.number):
            text = clean(str(cell))
            negative = _ACCOUNTANTS.fullmatch(text)
            cell = negative.expand(r"-\1\2") if negative else _WORDS.get(text.lower(), text)
        cells.append(cell)
    return codes, [*cells, np.nan]  # Code -1, an empty cell, reads the last.


def _decimal_marks(cells: list[Any]) -> set[str]:
    """Return the decimal marks that some cell can only be read with."""
    return {
        mark
        for mark, other in (".,", ",.")
        if any(
            _SPELLINGS[mark].fullmatch(cell) and not _SPELLINGS[other].fullmatch(cell)
            for cell in cells
            if isinstance(cell, str) and mark in cell
        )
    }


def _parse(
    column: pd.Series, codes: Index, cells: list[Any], marks: set[str], doubtful: str
) -> Array:
    mark, other = (",", ".") if marks == {","} else (".", ",")
    plain = str.maketrans(mark, ".", other + " '")
    values = cells.copy()
    for code, text in enumerate(cells):
        if not isinstance(text, str):
            continue
        readable, otherwise = _SPELLINGS[mark].fullmatch(text), None
        if not readable or len(marks) != 1:
            otherwise = _SPELLINGS[other].fullmatch(text)
        if readable and not (otherwise and re.search(doubtful, text)):
            values[code] = text.translate(plain)
            continue
        if readable:
            problem = (
                "where the mark may set off decimals or thousands; say which with --decimal "
                "(or decimal= when reading the file with pandas)"
            )
        elif otherwise:
            problem = f"but the decimal mark elsewhere is {mark!r}; use one mark throughout"
        elif column.dropna().map(is_number).mean() < 0.5:
            problem = (
                "which is not a number. If the column holds categories, name it in absorb and not "
                "among the controls, or code it as numbers, with no units or symbols"
            )
        else:
            problem = (
                "which is not a number; correct or empty the cell, or delete a total or a note"
            )
        place = locate(column.index, codes == code)
        raise ValueError(f"column {column.name!r} has {text[:60]!r} in {place}, {problem}")
    return np.array([*map(float, values)])[codes]


def is_number(cell: Any) -> bool:
    """Whether a cell looks like a number, with any decimal mark."""
    return bool(_NUMBER.fullmatch(clean(str(cell))))


def label(value: Any) -> str:
    """Spell an identifier one way: 01001, 1001 and 1001.0 are all "1001"; missing is ""."""
    if isinstance(value, int):  # the commonest kind, and the quickest
        return str(value)
    if value is None or value is pd.NA or value != value:
        return ""
    text = clean(str(value))
    if _WHOLE.fullmatch(text):
        number = Decimal(text.replace(",", "."))
        if number == number.to_integral_value():
            return str(int(number))
    return text


def read_labels(column: pd.Series) -> tuple[Index, list[str]]:
    """Return each row's code (-1 if missing) and the labels, sorted as numbers or as text."""
    codes, distinct = pd.factorize(column)
    spelt = [*map(label, distinct.tolist()), ""]  # Code -1, an empty cell, reads the last.
    labels = sorted(set(spelt) - {""})
    if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in labels):
        labels.sort(key=Decimal)
    return pd.Index(labels, dtype=object).get_indexer(spelt)[codes], labels


def read_groups(column: pd.Series, warnings: list[str]) -> tuple[Index, list[str]]:
    """Read labels as `read_labels` does, but take a mark such as NA for an empty cell."""
    codes, labels = read_labels(column)
    marks = [text for text in labels if text.lower() in MISSING or _STATA_MISSING.fullmatch(text)]
    # Among codes such as ZA and BW, NA is Namibia. "None" is a category as often as not.
    countries = all(re.fullmatch("[A-Z]{2}", text) for text in set(labels) - set(marks))
    meant = [text for text in marks if text.lower() == "none" or (text == "NA" and countries)]
    if meant:
        warnings.append(
            f"In column {column.name!r}, {some(meant)} is read as a label like the others. If it "
            "means unknown, empty those cells."
        )
    if missing := sorted(set(marks) - set(meant)):
        warnings.append(
            f"In column {column.name!r}, {some(missing)} is read as an empty cell. If it is a "
            "label, spell it otherwise."
        )
        codes, labels = read_labels(column.mask(pd.Index([*labels, ""]).isin(missing)[codes]))
    warnings += misspelling_warnings(column.name, codes, labels)
    return codes, labels


def words(name: Hashable) -> set[str]:
    """Split a name such as "distKm_2000" into its words, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))}


def misspelling_warnings(name: Hashable, codes: Index, labels: list[str]) -> list[str]:
    """Warn of labels that may be one and the same: North beside north, North. or Nroth."""
    plain = pd.Index([_PUNCTUATION.sub("", unicodedata.normalize("NFKD", text)) for text in labels])
    alike = [labels[at] for at in np.flatnonzero(plain.map(str.casefold).duplicated(keep=False))]
    # A misspelling is in one row only, where labels usually fill several. Codes differ by design.
    rows = pd.Series(np.bincount(codes[codes >= 0]), labels).filter(regex=r"^\D+$")
    if rows.median() > 3:
        for rare in rows.index[rows == 1][:20]:  # More would take long, and tell nothing new.
            if not alike and (usual := get_close_matches(rare, rows.index[rows > 3], 1, 0.8)):
                alike += [rare, *usual]
    if not alike:
        return []
    return [
        f"Column {name!r} has labels that differ only in case, punctuation or a letter "
        f"({some(sorted(alike, key=str.casefold), 4)}); they are kept apart."
    ]
