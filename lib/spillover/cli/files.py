"""Reading tables and networks from files, as people save them.

Cells are kept as they are written, so that 01001 stays an identifier. The rows of a text file or
a sheet are indexed by their line, for messages.
"""

import ast
import codecs
import csv
import gzip
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillover.inputs.columns import (
    counted,
    find_column,
    is_number,
    label,
    locate,
    simplified,
    some,
)
from spillover.inputs.edges import ROW_NUMBERS, header_as_row, number_columns, read_cells
from spillover.inputs.limits import LIMITS, check_size
from spillover.inputs.sample import absorbed_columns

# A format is told by how the file starts, since its ending is often wrong.
_SIGNATURES = {
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>",
    "OpenDocument": rb"PK\x03\x04.*opendocument",
    "a zip archive": rb"PK\x03\x04.*\.(csv|txt|dta)",
    "a shapefile": rb"\0\0'\n|PK\x03\x04.*\.(shp|shx|dbf|cpg|prj)",
    "Excel": rb"PK\x03\x04",
    "an old or a locked Excel workbook": rb"\xd0\xcf\x11\xe0",
    "GeoPackage": rb"SQLite format 3",
    "GeoJSON": rb'\s*\{.*"Feature',
    "JSON": rb'[\s\[]*\{\s*"',
    "GraphML": rb"\s*<.*<graphml|<graphml",
    "GEXF": rb"\s*<.*<gexf|<gexf",
    "GML": rb"(Creator.*)?\s*graph\s*\[",
    "Pajek": rb"(%[^\n]*\n)*\s*\*(?i:vertices|network)",
    "HTML or XML": rb"\s*<(\?xml|!(?i:doctype)|html|table)",
    "Feather": rb"ARROW1",
    "SPSS": rb"\$FL[23]",
}
# A byte order mark, or else Latin letters, in which every other byte is zero.
_WIDE_TEXT = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"(?s)(..){0,40}([ -~]\0){4}",
    "utf-16-be": rb"(?s)(..){0,40}(\0[ -~]){4}",
}
_MAPS = ("a shapefile", "GeoPackage", "GeoJSON")
_GRAPHS = ("GraphML", "GEXF", "GML", "Pajek")
_NETWORKX_LINE = re.compile(r"^([^#\s]\S*) (\S+) (\{.*\})\s*$", re.MULTILINE)

Row = tuple[int, list[Any]]  # a line number and its cells, of which the empty ones are ""
HEADER_ROWS = 50  # The header must be among this many rows, which is more than any title takes.


@dataclass(frozen=True)
class Reader:
    """How to read files. ``tell`` hears of every guess made and every line passed over."""

    encoding: str | None = None
    decimal: str | None = None
    tell: Callable[[str], None] = lambda message: None

    def table(
        self,
        path: Path,
        numeric: Sequence[str],
        labels: Sequence[str] = (),
        absorb: Sequence[str] = (),
        sheet: str | None = None,
        unit: str | None = None,
    ) -> pd.DataFrame:
        """Read the table that has the columns named, with ``numeric`` ones as numbers.

        Reading stops as soon as there are too many units. Without ``unit``, each row is one.
        """
        wanted = [*numeric, *labels, *absorb, *chain(*map(absorbed_columns, absorb))]
        table = self.read(path, wanted, sheet, unit)
        found = [find_column(table.columns, name) for name in numeric]
        found = [at for at in found if table.dtypes.iloc[at] != "category"]
        if found:
            table.isetitem(found, read_cells(table.iloc[:, found]))
        return table

    def assignments(self, path: Path, data: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
        """Read a table with a column for each draw of the source, and align it with ``data``.

        Rows are matched by ``keys``, the unit and time columns, if it has them; else by order.
        """
        table = self.read(path)
        if (
            "first line" in table.attrs
            and len(table) == len(data) - 1
            and all(map(is_number, table))
        ):
            self.tell(f"{path.name}: the first line is read as a row, and not as a header")
            table = header_as_row(table)
        names = pd.Index(map(simplified, table))
        keys = [key for key in keys if simplified(key) in names]
        draws = table.loc[:, ~names.isin([*map(simplified, keys), *ROW_NUMBERS])]
        if stray := [name for name, cells in draws.items() if not any(map(is_number, cells))]:
            raise ValueError(
                f"every column of {path} but the unit and the time must be a draw of the source; "
                f"delete {some(stray)}, where there is no number"
            )
        values = read_cells(draws)
        if (empty := np.isnan(values).any(axis=1)).any():
            raise ValueError(f"{path} lacks a source in {locate(table.index, empty)}")
        theirs, ours = _row_keys(table, keys), _row_keys(data, keys)
        if theirs != ours:
            row_of = {key: row for row, key in enumerate(theirs)}
            if len(row_of) < len(theirs) or len(set(ours)) < len(ours):
                raise ValueError(
                    f"rows cannot be matched by {some(keys)}, whose values repeat; give {path} "
                    "the unit and time columns, or the data's rows in their order"
                )
            if lacking := [", ".join(key) for key in ours if key not in row_of]:
                raise ValueError(f"{path} has no row where {some(keys)} are {some(lacking, 3)}")
            values = values[[row_of[key] for key in ours]]
        if len(values) != len(data):
            raise ValueError(
                f"{path} has {counted(len(values), 'row')} and the data have {len(data):,}; give "
                "it one for each, in the same order or with the unit and time columns"
            )
        matched = f"by {some(keys)}" if keys else "in their order"
        self.tell(f"{path.name}: {counted(draws.shape[1], 'draw')}, with rows matched {matched}")
        return pd.DataFrame(values, data.index, draws.columns)

    def read(
        self,
        path: Path,
        wanted: Sequence[str] = (),
        sheet: str | None = None,
        unit: str | None = None,
    ) -> Any:
        """Read any format. With no columns ``wanted``, it is a network or a table of draws.

        A network is read as it is written: only the data's units can tell a table's columns.
        """
        if not path.is_file():
            raise ValueError(f"{path} is a folder" if path.is_dir() else f"there is no file {path}")
        check_size("bytes in a file", path.stat().st_size)
        kind, what = _format_of(path), "rows" if wanted else "links"
        if sheet is not None and kind != "Excel":
            raise ValueError(f"{path} is no Excel workbook, so it has no sheets")
        try:
            if kind == "CSV":
                table = self._read_text(path, wanted, unit)
            elif kind == "Excel":
                rows = read_sheet(path.read_bytes(), wanted, sheet)
                table = self._assemble(rows, path, wanted, unit)
                _refuse_formulas(table, wanted)
            elif kind == "Parquet":
                table = _read_parquet(path, what)
            elif kind == "Stata":
                table = _read_stata(path, wanted, what)
            elif kind in _MAPS:
                table = self._read_map(path, wanted)
            elif kind in _GRAPHS and not wanted:
                import networkx

                content = path.read_bytes()
                if kind == "Pajek":  # The others declare their encoding.
                    content = self._decode(content, path).encode()
                return getattr(networkx, f"read_{kind.lower()}")(io.BytesIO(content))
            elif kind == "GAL" and not wanted:
                import libpysal

                return libpysal.io.open(str(path), "r", "gal").read()
            else:
                raise ValueError("no table is read from that format; save it as .xlsx or CSV")
        except ImportError as error:
            raise ValueError(
                f"{path} is {kind}, and reading that needs {error.name}; install it with pip, or "
                "save the table or the edge list as CSV"
            ) from error
        except MemoryError:
            raise ValueError(
                f"out of memory reading {path}; delete unused columns from it"
            ) from None
        except Exception as error:  # Each format's library has its own errors for a damaged file.
            raise ValueError(
                f"cannot read {path} as {kind}: {str(error) or repr(error)}"
            ) from error
        table.attrs["decimal"] = self.decimal
        return table

    def _read_map(self, path: Path, wanted: Sequence[str]) -> pd.DataFrame:
        """Read a GIS file. Its shapes supply ``lat`` and ``lon``, unless it has such columns."""
        import geopandas

        table = geopandas.read_file(path)
        if {"lat", "lon"} <= set(wanted) - set(map(simplified, table)):
            points = table.representative_point().to_crs("EPSG:4326")
            table = table.assign(lat=points.y, lon=points.x)
            self.tell(f"{path.name}: lat and lon are those of a point inside each shape")
        return table

    def _read_text(self, path: Path, wanted: Sequence[str], unit: str | None) -> pd.DataFrame:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(path).read(LIMITS["bytes in a file"] + 1)
            check_size("bytes in a file", len(content))
        check_size("rows" if wanted else "links", content.count(b"\n") - HEADER_ROWS)
        text = self._decode(content, path).removeprefix("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise ValueError("it holds binary data; save it as CSV, .xlsx, .dta or .parquet")
        if (
            not wanted
            and "{" in text[:1000]
            and not re.sub(r"#.*|\s", "", _NETWORKX_LINE.sub("", text))
        ):
            # Lines such as 0 1 {'weight': np.float64(2.0)}
            links = _NETWORKX_LINE.findall(re.sub(r"\bnp\.\w+\(", "(", text))
            return number_columns(
                pd.DataFrame((i, j, ast.literal_eval(rest)) for i, j, rest in links)
            )
        if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):
            separator, text = declared[1], text[declared.end() - 1 :]
        else:
            separator = find_separator(text, wanted)
        rows = split(text, separator, check_quotes=True)
        table = self._assemble(rows, path, wanted, unit)
        if separator == ";":
            table.attrs["semicolons"] = True
        return table

    def _decode(self, content: bytes, path: Path) -> str:
        wide_encodings = (name for name, start in _WIDE_TEXT.items() if re.match(start, content))
        if encoding := self.encoding or next(wide_encodings, None):
            return content.decode(encoding)
        try:
            return content.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            patched = content.decode("utf-8-sig", "replace")
            wide = len(patched) - len(patched.encode("ascii", "ignore"))
            if patched.count("\ufffd") < wide / 3:
                # One label could then be read in two ways, and its group would split.
                line = content.count(b"\n", 0, error.start) + 1
                raise ValueError(f"line {line} is not UTF-8, unlike the rest; retype it") from None
            # Digits are the same in every code page, and labels need only stay distinct.
            self.tell(f"{path.name} is not UTF-8: read as Windows-1252 (see --encoding)")
            return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")

    def _assemble(
        self, rows: Iterator[Row], path: Path, wanted: Sequence[str], unit: str | None
    ) -> pd.DataFrame:
        """Find the header, and collect the rows between it and any notes below the table."""
        if not (head := list(islice(rows, HEADER_ROWS))):
            raise ValueError("it is empty")
        if start := header_row(head, wanted):
            self.tell(f"{path.name}: passed over {counted(start, 'line')} above the table")
        (first_line, header), *body = head[start:]
        longer = all(filled(cells[len(header) :]) == cells[-1:] for _, cells in body)
        if longer and not wanted and len({cells[0] for _, cells in body}) == len(body) > 2:
            header = ["", *header]  # R writes no name above its row names.
        width, names = len(header), [*map(simplified, header)]
        # Row numbers and a matrix's labels have no name above them.
        sample = [header] if wanted else [header, *(cells for _, cells in body)]
        keep = [at for at in range(width) if any(filled(cells[at : at + 1]) for cells in sample)]
        if len(keep) > 20:  # Of a wide table, only columns like those asked for take up memory.
            asked = [*map(simplified, wanted)]
            keep = [at for at in keep if get_close_matches(names[at], asked)] or keep
        unit_at = names.index(simplified(unit)) if unit and simplified(unit) in names else None

        records: dict[int, list[Any]] = {}
        units: set[Any] = set()
        pending: list[Row] = []  # notes, if no row of the table follows them
        for row in chain(body, rows):
            pending.append(row)
            if records and width > 1 and _is_note(row[1]):
                continue
            for line, cells in pending:
                if filled(cells[width:]):
                    raise ValueError(
                        f"line {line} has {len(cells)} cells and the header {width}; is there a "
                        "separator inside a value?"
                    )
                cells += [""] * (width - len(cells))
                records[line] = [cells[at] for at in keep]
                if wanted and (unit is None or unit_at is not None):
                    units.add(line if unit_at is None else cells[unit_at])
                    check_size("units", len(units), counting=True)
            pending.clear()
        if pending:
            self.tell(
                f"{path.name}: passed over {counted(len(pending), 'line')} below the table, from "
                f"line {pending[0][0]}"
            )
        if not records and wanted:
            raise ValueError("it has a header and no rows")
        index, columns = pd.Index(records, name="line"), [header[at] for at in keep]
        table = pd.DataFrame(records.values(), index, columns, dtype=object)
        table[table == ""] = None
        table.attrs["first line"] = first_line
        return table


def _row_keys(table: pd.DataFrame, keys: Sequence[str]) -> list[tuple[str, ...]]:
    """Spell each row's ``keys`` one way. A workbook gives a date with a time of midnight."""
    columns = (table.iloc[:, find_column(table.columns, key)] for key in keys)
    return [
        tuple(label(cell).removesuffix(" 00:00:00") for cell in row)
        for row in zip(*columns, strict=True)
    ]


def _is_note(cells: list[Any]) -> bool:
    """Whether a row is one cell of words, or starts as "Source:" or "*" does and has no number."""
    if not filled(cells[1:]):  # A lone whole number may be a row that was cut short.
        return isinstance(cells[0], str) and not label(cells[0]).isdigit()
    return bool(re.match(r"[*#]|.*:( |$)", str(cells[0]))) and not any(map(is_number, cells))


def _format_of(path: Path) -> str:
    with path.open("rb") as stream:
        start = stream.read(2000).removeprefix(codecs.BOM_UTF8)
    if start.startswith(b"PK"):
        start = start[:100]  # the name of an archive's first file
    found = (kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL))
    return next(found, {".dta": "Stata", ".gal": "GAL"}.get(path.suffix.lower(), "CSV"))


def _refuse_formulas(table: pd.DataFrame, wanted: Sequence[str]) -> None:
    for name, cells in table.items():
        unsaved = cells[cells.map(type) == Formula]
        if len(unsaved) and (not wanted or simplified(name) in map(simplified, wanted)):
            raise ValueError(
                f"column {name!r} has {counted(len(unsaved), 'formula')} with no saved value, "
                f"such as {some(unsaved[:1])} in line {unsaved.index[0]}; open the workbook in a "
                "spreadsheet program, recalculate it and save it"
            )


def _read_parquet(path: Path, what: str) -> pd.DataFrame:
    from pyarrow import parquet

    check_size(what, parquet.read_metadata(path).num_rows)
    table = parquet.read_table(path).to_pandas()
    levels = [name for name in table.index.names if name not in (None, *table.columns)]
    return table.reset_index(levels).reset_index(drop=True)


def _read_stata(path: Path, wanted: Sequence[str], what: str) -> pd.DataFrame:
    """Read values and not their labels, but mark as categorical a column that is all labelled."""
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        table = reader.read(LIMITS[what] + 1)
        asked = [*map(simplified, wanted)] if reader.value_labels() else []
    for name, column in table.items():
        if simplified(name) not in asked or column.nunique() > LIMITS["controls"]:
            continue
        try:
            shown = pd.read_stata(path, columns=[name])[name]
            labelled = shown.dtype == "category" and shown.cat.categories.inferred_type == "string"
        except ValueError:  # pandas refuses two values with one label.
            labelled = True
        if labelled:
            table[name] = column.astype("category")
    return table


class Formula(str):
    """A cell's formula, whose value the workbook does not hold."""


def filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def split(text: str, separator: str, check_quotes: bool = False) -> Iterator[Row]:
    """Yield the rows that are not blank, each with the line on which it starts."""
    lines = [*io.StringIO(text, newline=""), ""]
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    csv.field_size_limit(LIMITS["bytes in a file"])
    parse = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader, start = parse(lines), 0
    for cells in reader:
        if check_quotes and reader.line_num > start + 1:  # A stray quote swallows later rows.
            try:
                next(parse(lines[start : reader.line_num], strict=True))
            except csv.Error:
                raise ValueError(
                    f"line {start + 1} opens a quotation mark that is not closed; close or "
                    "delete it"
                ) from None
        if any(cells := [*map(str.strip, cells)]):
            yield start + 1, cells
        start = reader.line_num


def find_separator(text: str, wanted: Sequence[str]) -> str:
    """Return the separator that makes the best table. Spaces, which names hold too, come last."""
    start = "".join(islice(io.StringIO(text[:1_000_000], newline=""), 4 * HEADER_ROWS))
    scores = {mark: _fitness(split(start, mark), wanted) for mark in ",;\t| "}
    best = max(",;\t|", key=scores.__getitem__)
    return " " if scores[" "][0] > scores[best][0] else best


def _matches(cells: Sequence[Any], wanted: Sequence[str]) -> int:
    return len(set(map(simplified, cells)) & set(map(simplified, wanted)))


def header_row(head: list[Row], wanted: Sequence[str]) -> int:
    """Return the first row that names most of ``wanted``; else the first of the usual width."""
    rows = [cells for _, cells in head]
    matches = [_matches(cells, wanted) for cells in rows]
    if any(matches):
        return matches.index(max(matches))
    widths = [len(filled(cells)) for cells in rows]
    [(usual, _)] = Counter(widths).most_common(1)
    for at, width in enumerate(widths):
        first = str(rows[at][0])
        # pandas leaves the cell above its index blank, and R leaves it out.
        lacks_corner = width > 1 and (not first or (at == 0 and width == usual - 1))
        too_wide = usual <= 3 < width and first == "0"  # the first line of a GWT file
        if (width >= min(usual, 3) or lacks_corner) and not (
            too_wide or first.startswith(("#", "%"))
        ):
            return at
    return 0


def _fitness(rows: Iterator[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """Score one way of splitting a file, or one sheet, by how much it looks like the table."""
    if not (head := list(islice(rows, HEADER_ROWS))):
        return 0, 0
    _, header = head[header_row(head, wanted)]
    regular = sum(len(cells) == len(header) for _, cells in head) if filled(header)[1:] else 0
    # With decimal commas both marks split every row evenly; the right one gives more cells.
    return _matches(header, wanted) if wanted else min(regular, 1), regular * len(header)


def read_sheet(content: bytes, wanted: Sequence[str], sheet: str | None) -> Iterator[Row]:
    """Return the rows of a workbook's ``sheet``, or of the one that has the columns ``wanted``."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size("bytes in a file", sum(part.file_size for part in archive.infolist()))
        xml = b"".join(archive.read(name) for name in archive.namelist() if "/work" in name)
    has_formulas = re.search(rb"<(\w+:)?f[ >]", xml)
    # A program that cannot calculate may write 0 for every value, and ask Excel to redo them.
    unsaved = (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', xml) else (None,)
    load = partial(load_workbook, io.BytesIO(content), read_only=True)
    saved = load(data_only=True)
    written = load() if has_formulas else None

    def value(cell: Any, source: Any = None) -> Any:
        # The type "str" marks a formula that gave "".
        if source and source.data_type == "f" != cell.data_type != "str" and cell.value in unsaved:
            return Formula(getattr(source.value, "text", source.value))
        return (
            cell.value.strip()
            if isinstance(cell.value, str)
            else ""
            if cell.value is None
            else cell.value
        )

    def rows(title: str) -> Iterator[Row]:
        pages = [book[title] for book in (saved, written) if book]
        for page in pages:
            page.reset_dimensions()  # Some programs record the wrong size.
        for line, versions in enumerate(zip(*pages, strict=True), start=1):
            if filled(cells := [*map(value, *versions)]):
                yield line, cells

    titles = [page.title for page in saved.worksheets]
    if sheet is None:
        scores = {title: _fitness(rows(title), wanted)[0] for title in titles}
        sheet, *rivals = (title for title in titles if scores[title] == max(scores.values()))
        if rivals and scores[sheet]:
            advice = "choose one with --sheet" if wanted else "give it a file of its own"
            raise ValueError(f"the table could be on the sheet {sheet!r} or on {rivals}; {advice}")
    elif sheet not in titles:
        raise ValueError(f"it has no sheet {sheet!r}, only {titles}")
    return rows(sheet)
