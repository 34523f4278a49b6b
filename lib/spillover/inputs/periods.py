"""Reading a time column: numbers, quarters, months, dates or times of day."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from spillover.inputs.columns import MISSING, clean, counted, label, locate, read_numbers
from spillover.inputs.limits import check_size
from spillover.model.parameters import Array, Index

_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")

Refusal = Callable[[Any, str], ValueError]  # names the value at a position, and its problem
Warn = Callable[[str], None]
# Each step with its frequency in pandas. Weeks are counted from days.
STEPS = {"year": "Y", "quarter": "Q", "month": "M", "week": "D", "day": "D"}
STEPS |= {"hour": "h", "minute": "min", "second": "s"}
_IN_A_YEAR = {"half-year": 2, "quarter": 4, "month": 12, "week": 52}
_CLOCK = re.compile(r"[tT ](?=\d\d?:)")  # what stands between a date and its time of day
_SPAN = re.compile(r"(?:[fsa]y ?)?([12]\d{3})(?: ?[-/_\u2013] ?)?((?:[12]\d)?\d\d)", re.IGNORECASE)
_YEAR_AND_PART = re.compile(r"([12]\d{3})([-/.]?)(\d\d?)")
_WEEK = re.compile(r"([12]\d{3})(-?W|[- ]?w)(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]([12]\d{3})")
_WRITTEN = [
    r"[fsac]y ?(?P<y>[12]\d{3})",
    r"(?P<y>[12]\d{3})[-/:. ]?[hs](?P<h>[12])",
    r"(?P<y>[12]\d{3})[-/:. ]?q(?P<q>[1-4])",
    r"q(?P<q>[1-4])[-/:. ]?(?P<y>[12]\d{3})",
    r"(?P<q>[1-4])q[-/:. ]?(?P<y>[12]\d{3})",
    r"(?P<y>[12]\d{3})(?:[-/]|[- ]?m)(?P<m>\d\d?)",
    r"(?P<m>\d\d?)[-/](?P<y>[12]\d{3})",
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)",
]
_NAMED_MONTHS = ["%d %b %Y", "%b %d %Y", "%b %Y", "%d%b%Y", "%d %B %Y", "%B %d %Y", "%B %Y"]


@dataclass(frozen=True)
class Periods:
    """The distinct periods of a panel.

    Attributes
    ----------
    times : array
        Increasing. Numbers and years are as given; other dates count steps from 1.
    labels : list of str
    step : str
        What one unit of time is: a step from "year" to "second", a span of days, or "period".
    length : float or None
        The length of one period, in units of time. A period's policy acts for that long, up to
        its time; through the rest of a gap the previous policy stays in force. It is None in a
        saved fit of format 1, whose policies acted over whole gaps.
    """

    times: Array
    labels: list[str]
    step: str
    length: float | None = None


def read_periods(
    column: pd.Series,
    meaning: str | float | None = None,
    warn: Warn = lambda message: None,
    unit: pd.Series | None = None,
) -> tuple[Index, Periods]:
    """Return each row's period and the periods. Every row must have one.

    ``meaning`` is a calendar step, a format of dates, or the length of a period if the values
    are plain numbers. ``warn`` hears of a reading that was chosen over another. Times of day
    count only if some ``unit`` is seen twice in a day, or if there is one day only.
    """
    step, pattern, length = _read_meaning(meaning)
    codes, values = pd.factorize(column)
    texts = [clean(str(getattr(value, "start_time", value))) for value in values.tolist()]
    if (blank := np.array([text.lower() in MISSING for text in [*texts, ""]])[codes]).any():
        raise ValueError(
            f"column {column.name!r} is empty in {locate(column.index, blank)}; every row "
            "needs a period (delete the row if it is a total or a footnote)"
        )

    def refuse(at: int, problem: str) -> ValueError:
        place = locate(column.index, codes == at)
        return ValueError(f"column {column.name!r} has {str(values[at])!r} in {place}, {problem}")

    for at, value in enumerate(values):
        if pattern and not isinstance(value, date | pd.Period):
            written = texts[at] if isinstance(value, str) else label(value)
            try:
                texts[at] = str(datetime.strptime(written, pattern))
            except (ValueError, re.error):
                raise refuse(at, f"which does not have the format {pattern!r}") from None
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts]) | (values.dtype == bool)
    if numeric.all():
        (numbers,) = read_numbers([pd.Series(values, name=column.name, dtype=object)])
        labels = texts = [f"{number:.12g}" for number in numbers]
    elif length:
        raise refuse(numeric.argmin(), "which is not a number; for dates, set period to a step")
    elif numeric[codes].mean() >= 0.5:
        raise refuse(numeric.argmin(), "which is not a period like the others, all numbers")
    days = [] if length else read_codes(texts, step, refuse, warn)
    if not days and not numeric.all():
        days = read_dates(texts, refuse, warn)
        days = _read_clocks(days, texts, codes, unit, step, warn)

    if days:
        numbers, labels, name = count(days, step)
    else:
        name = step or "period"
        if step in ("quarter", "month") and (numbers % 1).any():  # 2004.25, say
            steps = (numbers - numbers.min()) * (4 if step == "quarter" else 12)
            if (off := np.abs(steps - steps.round()) > 0.1).any():
                raise refuse(
                    off.argmax(), f"which is not a whole number of {step}s after the first"
                )
            numbers = steps.round() + 1
    times, first, rank = np.unique(numbers, return_index=True, return_inverse=True)
    check_size("periods", len(times))
    if length is None:
        length = min(_length(times), 1.0) if step else _length(times)
    elif length > (gap := np.diff(times).min(initial=np.inf)) * (1 + 1e-9):
        raise ValueError(
            f"a period cannot last {length:g}: two values of {column.name!r} are only {gap:g} apart"
        )
    return rank[codes], Periods(times, [labels[at] for at in first], name, length)


def _read_clocks(
    days: list[date],
    texts: list[str],
    codes: Index,
    unit: pd.Series | None,
    step: str | None,
    warn: Warn,
) -> list[date]:
    """Add to ``days`` the times of day in ``texts``, where they matter."""
    if step not in ("hour", "minute", "second"):
        if len(texts) > 2 and {text[11:16] for text in texts} == {"00:00", "23:00"}:
            warn("Times of 23:00 are read as the next day's midnight, moved by summer time.")
            return [
                (stamp + timedelta(hours=1)).date() for stamp in map(datetime.fromisoformat, texts)
            ]
        within_day = len(set(days)) == 1
        if unit is not None and len(set(days)) < len(days):
            rows = pd.DataFrame({"unit": unit, "stamp": codes, "day": np.array(days)[codes]})
            within_day = rows.drop_duplicates().duplicated(["unit", "day"]).any()
        if step or not within_day:
            return days
    return [*map(with_clock, days, texts)]


def _read_meaning(meaning: Any) -> tuple[str | None, str | None, float | None]:
    """Return the step, the format and the length that ``meaning`` states: one at most."""
    if meaning is None:
        return None, None, None
    text = str(meaning).strip()
    if (word := text.lower().removesuffix("s")) in STEPS:
        return word, None, None
    if "%" in text:
        return None, text, None
    if _NUMBER.fullmatch(text) and 0 < (length := float(text.replace(",", "."))) < np.inf:
        return None, None, length
    raise ValueError(
        f"period must be one of {', '.join(STEPS)}, a format such as %d/%m/%Y, or the "
        f"length of one period as a positive number, not {meaning!r}"
    )


def _length(times: Array) -> float:
    """Return the longest span that divides every gap; failing that, the shortest gap."""
    gaps = np.diff(times)
    if (gaps == gaps.round()).all():
        return float(np.gcd.reduce(gaps.astype(np.int64))) or 1.0
    for parts in range(1, 13):
        counts = gaps * parts / gaps.min()
        if np.abs(counts - counts.round()).max() < 0.03:  # Twelfths come rounded, as 2004.083.
            return float(min((gaps / counts.round()).max(), gaps.min()))
    return float(gaps.min())


def describe(periods: Periods, name: str, first: Any) -> str:
    """Say how the column ``name`` was read. ``first`` is its earliest value, as written."""
    start, end = periods.labels[0], periods.labels[-1]
    if isinstance(first, str | int | float | np.number) and label(first) != label(start):
        start += f" (written {label(first)!r})"
    span = f"Time: {counted(len(periods.times), 'period')} from {start} to {end}"
    if periods.step == "period":
        return f"{span}, each of length {periods.length:.4g}; rates are per step of 1 in {name!r}."
    length = f"{periods.length:g} {periods.step}" + ("" if periods.length == 1 else "s")
    return f"{span}, each of {length}; rates are per {periods.step}."


def gap_warnings(periods: Periods) -> list[str]:
    """Say how uneven gaps between periods are treated."""
    gaps = np.diff(periods.times)
    if periods.step != "day" and gaps.min() >= 28 and periods.times[0] > 10_000:
        return [
            "The periods look like a spreadsheet's day numbers or like timestamps, so every rate "
            "is per day or per second. Format the column as dates to get rates per period."
        ]
    if np.allclose(gaps, gaps.min(), rtol=0.03 if (gaps % 1).any() else 0):
        return []
    at = int(np.argmax(gaps))
    advice = " If each time stands for an hour, a week, a month or a year, set period to that."
    return [
        f"The periods are unevenly spaced (the longest gap is from {periods.labels[at]} to "
        f"{periods.labels[at + 1]}). Where the data give no policy, the last one stays in force."
        + (advice if periods.step in ("day", "minute", "second") else "")
    ]


def read_codes(texts: list[str], step: str | None, refuse: Refusal, warn: Warn) -> list[date]:
    """Read the spellings whose meaning shows only in the whole column, or return no dates.

    ``step`` is what one period is, if the user said.
    """
    if step in (None, "year") and len(spans := _match_all(_SPAN, texts)) > 1:
        lengths = {(int(end) - int(start)) % 100 for start, end in spans}
        # School years such as 2004-05. As months, they would slip by one for each year that passes.
        if len(lengths) == 1 and (lengths == {1} or len(spans) > 2 or len(spans[0][1]) == 4):
            return [date(int(start), 1, 1) for start, _ in spans]
    if weeks := _match_all(_WEEK, texts):
        years, marks, numbers = np.transpose(weeks)
        return _date_weeks(years.astype(int), numbers.astype(int), "W" in marks[0], refuse)
    if _match_all(_YEAR_AND_PART, texts):
        return _read_parts(texts, step, refuse, warn)
    days = [_read_date(text) for text in texts if re.fullmatch(r"\d{8}", text)]
    return days if len(days) == len(texts) and all(days) else []


def _match_all(pattern: re.Pattern[str], texts: list[str]) -> list[tuple[str, ...]]:
    """Return the groups of every text, or nothing unless they all match."""
    found = [match.groups() for match in map(pattern.fullmatch, texts) if match]
    return found if len(found) == len(texts) else []


def _read_parts(texts: list[str], step: str | None, refuse: Refusal, warn: Warn) -> list[date]:
    """Read a year and a numbered part of it, such as 20041, 200404 or 2004-4.

    As numbers they would leap at each new year.
    """
    years, marks, written = np.transpose(_match_all(_YEAR_AND_PART, texts))
    years, parts, digits = years.astype(int), written.astype(int), max(map(len, written))
    if marks[0] == ".":
        if step == "month" and digits == 2:  # A number drops the zero of 2004.10.
            parts = np.char.ljust(written, 2, "0").astype(int)
        elif step not in ("quarter", "month") or parts.max() > _IN_A_YEAR[step]:
            likely = all(re.fullmatch(r"0[1-9]|1[0-2]?|[2-4]", part) for part in written)
            if step is None and likely and np.ptp(years):
                raise refuse(
                    0,
                    "which may be a fraction, a quarter or a month; say which with period= or "
                    "--period: year, quarter or month",
                )
            return []
    most = _IN_A_YEAR | {"week": 53}
    kind = "quarter" if digits == 1 and not marks[0] else "month" if parts.max() <= 12 else "week"
    if step in most and parts.max() <= most[step]:
        kind = step
    if parts.min() < 1 or parts.max() > most[kind]:
        return []
    if kind == "week":
        return _date_weeks(years, parts, False, refuse)
    # A count that starts anew early may be of a longer part than the spelling suggests.
    longer = "quarter" if kind == "month" else "half-year"
    varied = np.ptp(years) and np.ptp(parts)
    if (
        not step
        and varied
        and parts.max() <= most[longer]
        and not _even(years * most[kind] + parts)
    ):
        if _even(years * most[longer] + parts) or len(set(parts)) == 4:
            kind, longer = longer, kind
        remedy = "write them as 2004H1" if longer == "half-year" else f"set period to {longer}"
        example = texts[parts.argmax()]
        warn(f"Periods such as {example!r} are read as {kind}s. If they are {longer}s, {remedy}.")
    months = (parts - 1) * 12 // most[kind] + 1
    return [date(year, month, 1) for year, month in zip(years, months, strict=True)]


def _date_weeks(years: Any, weeks: Any, iso: bool, refuse: Refusal) -> list[date]:
    """Date numbered weeks: by ISO's calendar if there is a 53rd, or else 52 a year as in Stata."""
    days = []
    iso = iso or weeks.max() > 52
    for at, (year, week) in enumerate(zip(years, weeks.tolist(), strict=True)):
        if not 1 <= week <= (date(year, 12, 28).isocalendar().week if iso else 52):
            raise refuse(at, "a week that ISO's calendar lacks; give each week's first day")
        first = date.fromisocalendar(year, 1, 1) if iso else date(year, 1, 1)
        days.append(first + timedelta(weeks=week - 1))
    return days


def read_dates(texts: list[str], refuse: Refusal, warn: Warn) -> list[date]:
    """Read every text day first and month first, and insist that one reading makes sense."""
    pairs = [(_read_date(text, r"\3-\2-\1"), _read_date(text, r"\3-\1-\2")) for text in texts]
    if (None, None) in pairs:
        raise refuse(
            pairs.index((None, None)),
            "which is not a period like the others; write them all as 2004, 2004Q1, 2004-01 "
            "or 2004-01-31, or give their format, such as %d/%m/%y, as period= or --period",
        )
    whole = [list(reading) for reading in zip(*pairs, strict=True) if all(reading)]
    times = [count(reading)[0] for reading in whole]
    if whole and np.array_equal(times[0], times[-1]):
        return whole[0]
    at = np.argmax([day_first != month_first for day_first, month_first in pairs])
    if (even := [*map(_even, times)]).count(True) != 1:
        raise refuse(
            at,
            "where the day or the month may come first; give the format, such as %d/%m/%Y or "
            "%m/%d/%Y, as period= or --period",
        )
    days = whole[even.index(True)]
    warn(
        f"The date {texts[at]!r} is read as {days[at]}, since only that order of day and month "
        "spaces the periods evenly."
    )
    return days


def _read_date(text: str, order: str = "") -> Any:
    """Return the day, or None. ``order`` puts the year first in a date such as 01/07/2004."""
    text = _CLOCK.split(text)[0]
    if year_last := _YEAR_LAST.fullmatch(text):
        text = year_last.expand(order)
    for pattern in _WRITTEN:
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            part = {key: int(number) for key, number in found.groupdict().items()}
            month = part.get("m", 6 * part.get("h", 1) + 3 * part.get("q", 1) - 8)
            with suppress(ValueError):
                return date(part["y"], month, part.get("d", 1))
    for pattern in _NAMED_MONTHS:
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"[-, ]+", " ", text), pattern).date()
    return None


def with_clock(day: date, text: str) -> datetime:
    """Add the time of day that ``text`` gives. With a zone it becomes UTC, which never leaps."""
    stamp = pd.Timestamp(" ".join([str(day), *_CLOCK.split(text, maxsplit=1)[1:]]))
    return stamp.tz_convert(None) if stamp.tz else stamp


def count(dates: list[Any], step: str | None = None) -> tuple[Array, Any, str]:
    """Return the times counted in ``step``, their labels, and the step.

    By default it is the longest of `STEPS` that divides every gap.
    """
    stamps = pd.DatetimeIndex(np.array(dates, dtype="datetime64[s]"))
    seconds, days, months = (stamps.to_period(unit).asi8 for unit in "sDM")
    in_seconds, in_days, in_months = map(_common_gap, (seconds, days, months))
    weeks, weekdays = np.divmod(stamps.day_of_year.to_numpy() - 1, 7)
    # Stata's weeks start anew on 1 January, and the 52nd takes the days left over.
    stata_weeks = not weekdays.any() and weeks.max() < 52
    if step is None:
        if len(set(days)) < len(set(seconds)):
            step = "second" if in_seconds % 60 else "minute" if in_seconds % 3600 else "hour"
        elif len(set(months)) < len(set(days)):
            step = "day" if in_days % 7 and not stata_weeks else "week"
        elif in_days >= 28 and np.ptp(months // in_months - days // in_days):
            # Waves that are, say, 91 days apart drift against the calendar's months.
            return (days - days.min()) / in_days + 1, [*map(str, dates)], f"span of {in_days} days"
        else:
            step = "month" if in_months % 3 else "quarter" if in_months % 12 else "year"
    periods = stamps.to_period(STEPS[step])
    steps = periods.asi8
    if step == "week":  # Day 0 was a Thursday, and weeks run from Mondays.
        steps = months // 12 * 52 + weeks if stata_weeks else (days + 3) // 7
    first = stamps.year.min() if step == "year" else 1
    return steps - steps.min() + float(first), periods.astype(str), step


def _common_gap(times: Any) -> int:
    return int(np.gcd.reduce(np.diff(times)))


def _even(times: Any) -> bool:
    return len(set(np.diff(np.unique(times)))) <= 1
