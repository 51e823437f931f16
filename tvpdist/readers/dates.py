"""Times as people write them: 1990, 199001, 1990Q1, 1990m1, ISO and local dates."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser as date_parser

from tvpdist.errors import InputError
from tvpdist.panel.calendars import calendar_of, epoch_dates, packed_dates
from tvpdist.panel.layout import listed
from tvpdist.panel.periods import decimal_periods
from tvpdist.panel.timeline import is_ordered_kind, span_text, time_text
from tvpdist.readers.names import folded
from tvpdist.readers.reading import Log, Reading, option
from tvpdist.readers.spellings import GROUPED_YEAR, fields_of, looks_like_date, part_of_year, tidy

Where = Callable[[int], str]
"""Names the place of the value at a position, for a message."""

_YEAR_AND_PART = re.compile(r"((?:19|20)\d\d)(?:[-/_ ]|(?=\d\d))(\d\d?)")
_WEEKS = "%G%V"
_FORMS = "use years, YYYYMM, 1990Q1, 1990m1 or dates, or give the form with date_format (--date-format)"
TIME_IN_NAME = re.compile(r"date|time|period|epoch|unix|yyyy|datum|fecha|日期|\b(dt|ts)\b")
#: The parts of a time that may each have a column, and the ends of such columns' names.
_ROLES = {
    "year": "year|yr|yyyy|fyearq|jahr|annee|année|año|anno|ano|jaar",
    "quarter": "quarter|qtr|^q|quartal|trimestre|kwartaal",
    "month": "month|^mon?|^mm?|mnth|mth|monat|mois|^mes|mese|maand",
    "week": "week|^wk|woche|semaine",
    "day": "^day|day of month|^dd?|^tag|jour|^dia",
    "hour": "hour|^hr|^hh",
    "minute": "minute|^min",
}


def parse_times(values: pd.Index, reading: Reading, log: Log, where: Where) -> pd.Index:
    """The times that these values stand for, in their order. All of them decide what each one means."""
    if values.dtype.kind == "O" and not isinstance(values, pd.PeriodIndex):
        values = pd.Index(values.tolist())
    if is_ordered_kind(values) and values.dtype.kind not in "iuf":
        return values
    if values.dtype.kind in "iuf" and reading.date_format is None:
        return _from_numbers(values.to_numpy(), where)
    texts = [_spelled(value) for value in values]
    if reading.date_format is not None:
        return _by_format(texts, reading.date_format, where)
    if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
        offsets = {found[1] for text in texts if (found := re.search(r":\d\d[\d.]* ?(Z|[-+][\d:]+)$", text))}
        with suppress(ValueError):
            if len(offsets) < 2:
                return pd.to_datetime(texts, format="ISO8601")
    tidied = [tidy(text) for text in texts]
    if all(map(GROUPED_YEAR.fullmatch, tidied)):
        return pd.Index([int(text[0] + text[2:5]) for text in tidied])
    parsed = []
    for position, text in enumerate(tidied):
        fields = fields_of(text)
        if fields is None:
            raise InputError(f"{where(position)}: {texts[position]!r} is not a time; {_FORMS}")
        parsed.append(fields)
    families = [{"open": "ymd", "part": "m"}.get(kind, kind) for kind, _, _ in parsed]
    if len(set(families)) > 1:
        odd = next(position for position, family in enumerate(families) if family != families[0])
        raise InputError(f"{where(odd)}: {texts[odd]!r} is not the same kind of time as {texts[0]!r}")
    if families[0] == "number" and _are_unpadded_months(texts):
        return _from_parts([("m", tuple(text.split(".")), "") for text in texts], texts, reading, log, where)
    if families[0] == "number":
        return _from_numbers(pd.to_numeric([numbers[0] for _, numbers, _ in parsed]), where)
    read = _from_days if families[0] == "ymd" else _from_parts
    times = read(parsed, texts, reading, log, where)
    if not all(re.search(r"\d{4}", text) for text in texts):
        log.note(f"Years have two digits; the times were read as {span_text(times.sort_values())}.")
    return times


def in_named_unit(values: pd.Index, name: Any, unit: str | None) -> tuple[str, pd.Index] | None:
    """Times whose digits do not tell their unit: weeks or quarters written as months are, and Unix time.

    The column's name tells it, unless earlier data have given the `unit`. Returns that with the times.
    """
    if not len(values) or values.dtype.kind in "mM" or not _spelled(values[0])[:3].isdigit():
        return None
    role = unit
    if not role:
        role = "week" if re.search(r"y+ww$", folded(name)) else role_in_time(name)
    if role in ("week", "quarter"):
        found = [_YEAR_AND_PART.fullmatch(tidy(_spelled(value))) for value in values]
        pairs = [(int(match[1]), int(match[2])) for match in found if match]
        if len(pairs) == len(values):
            times = _weeks(pairs) if role == "week" else _quarters(pairs, proved=unit is not None)
            return None if times is None else (role, times)
    if unit not in (None, "unix") or not re.fullmatch(r"\d{9,19}(\.\d*)?", _spelled(values[0])):
        return None
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    moments = None if numbers.hasnans else epoch_dates(numbers)
    if moments is None:
        return None
    on_the_minute = len(moments) > 2 and moments.equals(moments.floor("min"))
    return ("unix", moments) if unit or on_the_minute or TIME_IN_NAME.search(folded(name)) else None


def _weeks(pairs: Sequence[tuple[int, int]]) -> pd.Index:
    """The Mondays of ISO weeks. Weeks that are numbered otherwise, as a retailer's may be, stay numbers."""
    numbers = pd.Index([100 * year + week for year, week in pairs])
    try:
        mondays = pd.DatetimeIndex([datetime.date.fromisocalendar(year, week, 1) for year, week in pairs])
    except ValueError:
        return numbers
    known = set(pairs)
    long_years = [year for year, _ in known if datetime.date(year, 12, 28).isocalendar().week == 53]
    lacks_one = any({(year, 52), (year + 1, 1)} <= known and (year, 53) not in known for year in long_years)
    return numbers if lacks_one else mondays


def _quarters(pairs: Sequence[tuple[int, int]], proved: bool) -> pd.Index | None:
    """1 and 4 alone may be the months in which two quarters start."""
    parts = {part for _, part in pairs}
    if not parts <= {1, 2, 3, 4} or not (proved or 2 in parts or {3, 4} <= parts):
        return None
    return pd.PeriodIndex.from_ordinals([(year - 1970) * 4 + part - 1 for year, part in pairs], freq="Q")


def role_in_time(name: Any) -> str | None:
    """Which part of a time a column of this name holds."""
    return next((role for role, ends in _ROLES.items() if re.search(f"(?:{ends})$", folded(name))), None)


def time_roles(names: Sequence[Any], cells: Sequence[Sequence[str]]) -> dict[str, int]:
    """The position of each part of a time among some columns, by their names and first cells."""

    def mostly(column: Sequence[str], test: Callable[[str], Any]) -> bool:
        return 2 * sum(map(bool, map(test, column))) > len(column)

    roles: dict[str, int] = {}
    for at, (name, column) in enumerate(zip(names, cells, strict=True)):
        if mostly(column, re.compile(r"\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?", re.I).fullmatch):
            role = "clock"
        elif mostly(column, looks_like_date) or mostly(column, re.compile(r"\d{8}").fullmatch):
            role = "date"
        elif mostly(column, re.compile(r"(1[5-9]|2[0-2])\d\d(\.0)?").fullmatch):
            role = "year"
        else:
            role = role_in_time(name) or "part"
        roles.setdefault(role, at)
    dates = {"date"}, {"year", "month", "day"}
    forms = [{"year", part} for part in ("quarter", "month", "week", "part")] + [dates[1]]
    forms += [date | clock for date in dates for clock in ({"clock"}, {"hour"}, {"hour", "minute"})]
    if set(roles) not in forms or len(roles) < len(names):
        raise InputError(
            f"the columns {listed(names)} do not make a time; they may be a year and its quarter, month or "
            "week, a year, month and day, or a date and a time of day"
        )
    return dict(sorted(roles.items(), key=lambda item: item[0] not in ("year", "date")))


def joined_time(roles: Sequence[str], cells: Sequence[str]) -> str:
    """One time from its parts, spelled as `parse_times` reads it."""
    cells = [cell.removesuffix(".0") for cell in cells]
    parts = dict(zip(roles, cells, strict=True))
    if "date" not in parts and "day" not in parts:
        year, part = cells[:2]
        if named := part_of_year(part):
            return year + named
        if part[0].isalpha():
            return year + part
        unit = "-" if roles[1] == "part" else roles[1][0].upper()
        return year + unit + part
    if "day" in parts:
        month = (part_of_year(parts["month"]) or parts["month"]).lstrip("M")
        parts["date"] = f"{parts['year']}-{month:0>2}-{parts['day']:0>2}"
    clock = f"{parts['hour']:0>2}:{parts.get('minute', '0'):0>2}" if "hour" in parts else parts.get("clock")
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", parts["date"])
    return date if clock is None else f"{date} {clock}"


def _are_unpadded_months(texts: Sequence[str]) -> bool:
    """2020.1 to 2020.12, which as numbers would be out of order."""
    if not all(re.fullmatch(r"[12]\d{3}\.([1-9]|1[0-2])", text) for text in texts):
        return False
    parts = {int(text[5:]) for text in texts}
    return max(parts) > 9 and not parts.isdisjoint(range(2, 10))


def _on_one_clock(moments: Sequence[datetime.datetime]) -> pd.DatetimeIndex:
    """Times with different offsets from UTC are instants, unless they are dates that UTC would change."""
    if len({moment.utcoffset() for moment in moments}) > 1:
        local = pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])
        instants = pd.to_datetime(moments, utc=True)
        days = local.normalize()
        moved = not instants.tz_localize(None).normalize().equals(days)
        return local if local.equals(days) or (moved and (local - days).nunique() == 1) else instants
    return pd.to_datetime(moments)


def _spelled(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _by_format(texts: Sequence[str], form: str, where: Where) -> pd.Index:
    # strptime takes a week only with its day.
    weekly = re.search("%[VUW]", form) and not re.search("%[uwaAd]", form)
    monday = " 1" if weekly else ""
    weekday = " %u" if weekly else ""
    try:
        complete = [text + monday for text in texts]
        times = pd.to_datetime(complete, format=form + weekday, errors="coerce", utc="%z" in form)
        if "%z" in form and not times.hasnans:
            times = _on_one_clock([pd.to_datetime(text, format=form) for text in texts])
    except (ValueError, re.error) as error:
        raise InputError(f"the date format {form!r} cannot be used: {error}") from None
    if times.hasnans:
        odd = int(np.argmax(times.isna()))
        raise InputError(f"{where(odd)}: {texts[odd]!r} does not have the date format {form!r}")
    return times


def _from_numbers(numbers: np.ndarray, where: Where) -> pd.Index:
    if not np.isfinite(numbers).all():
        raise InputError(f"{where(int(np.argmax(~np.isfinite(numbers))))}: the time is not finite")
    if (numbers != np.rint(numbers)).any() or np.abs(numbers).max() >= 2.0**63:
        periods = decimal_periods(numbers.astype(np.float64))
        return pd.Index(numbers.astype(np.float64)) if periods is None else periods
    whole = numbers.astype(np.int64)
    if (dates := packed_dates(whole)) is not None:
        return dates
    # Mostly YYYYMM or YYYYMMDD: the others are slips, or annual rows, and would be sorted out of place.
    months = np.where(whole >= 10**7, whole // 100, whole)
    dated = (months >= 180000) & (months < 220000) & (months % 100 >= 1) & (months % 100 <= 12)
    if dated.mean() > 0.6 and dated.sum() > 2:
        days = pd.to_datetime(
            np.where(whole >= 10**7, whole, whole * 100 + 1).astype(str), format="%Y%m%d", errors="coerce"
        )
        odd = int(np.argmax(days.isna() | ((whole >= 10**7) != (np.median(whole) >= 10**7))))
        weekly = (whole < 10**6).all() and (whole % 100 <= 53).all() and whole[odd] % 100 > 12
        raise InputError(
            f"{where(odd)}: {whole[odd]} is not a date of the kind that the other times are"
            + (f"; if they are years and weeks, set {option('date_format', _WEEKS)}" if weekly else "")
        )
    return pd.Index(whole)


def serial_dates(times: pd.Index) -> pd.Index | None:
    """The dates that a spreadsheet keeps as these numbers, if they are in its range for 1968 to 2064."""
    if times.dtype.kind not in "if" or times.min() < 25_000 or times.max() > 60_000:
        return None
    return pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")


def _full_years(texts: Sequence[str]) -> list[int]:
    """Two-digit years become the shortest run of years that has them all and does not end in the future."""
    short = np.unique([int(text) for text in texts if len(text) <= 2])
    if not len(short):
        return list(map(int, texts))
    gaps = np.diff(short, append=short[0] + 100)
    latest = datetime.date.today().year + 1
    end = latest - (latest - int(short[gaps.argmax()])) % 100 if gaps.max() > 1 else latest
    return [int(text) if len(text) > 2 else end - (end - int(text)) % 100 for text in texts]


Parsed = Sequence[tuple[str, tuple[str, ...], str]]


def _from_parts(parsed: Parsed, texts: Sequence[str], reading: Reading, log: Log, where: Where) -> pd.Index:
    """A year and its half, quarter, month or week."""
    years = np.array(_full_years([numbers[0] for _, numbers, _ in parsed]))
    parts = np.array([int(numbers[1]) for _, numbers, _ in parsed])
    unit = parsed[0][0]
    if unit == "part":
        if len(set(years)) > 1 and (parts == (years + 1) % 100).all():
            return pd.Index(years)  # fiscal years: 1990/91
        one_digit = all(len(numbers[1]) == 1 for _, numbers, _ in parsed)
        unit = "q" if parts.max() <= 4 and (one_digit or parts.max() == 4) and len(set(years)) > 1 else "m"
        if unit == "q":
            log.note(f"Times such as {texts[0]!r} were read as quarters, since none goes beyond 4.")
    count = {"h": 2, "q": 4, "m": 12, "w": 53}[unit]
    wrong = (parts < 1) | (parts > count) | (years < 1)
    if unit == "w" and not wrong.any():
        wrong = parts > [datetime.date(year, 12, 28).isocalendar().week for year in years]
    if wrong.any():
        odd = int(wrong.argmax())
        raise InputError(f"{where(odd)}: {texts[odd]!r} is not a time; {_FORMS}")
    if unit == "w":
        return pd.DatetimeIndex(
            [datetime.date.fromisocalendar(*pair, 1) for pair in zip(years, parts, strict=True)]
        )
    ordinals = (years - 1970) * count + parts - 1
    if unit == "h":
        return pd.PeriodIndex.from_ordinals(6 * ordinals, freq="M").to_timestamp()
    return pd.PeriodIndex.from_ordinals(ordinals, freq=unit.upper())


def _in_order(parsed: Parsed, order: str) -> pd.DatetimeIndex | int:
    """The dates if their open fields are in this order, or the position of the first that cannot be."""
    fields = [
        dict(zip(order if kind == "open" else "ymd", numbers, strict=True)) for kind, numbers, _ in parsed
    ]
    moments = []
    for position, (year, field) in enumerate(zip(_full_years([f["y"] for f in fields]), fields, strict=True)):
        if len(field["y"]) not in (2, 4):
            return position
        try:
            moment = datetime.datetime(year, int(field["m"]), int(field["d"]))
            clock = parsed[position][2].upper()
            moments.append(date_parser.parse(clock, default=moment) if clock else moment)
        except (ValueError, OverflowError):
            return position
    offsets = {moment.utcoffset() for moment in moments}
    if len(offsets) > 1 and None in offsets:
        return next(
            i for i, moment in enumerate(moments) if (moment.tzinfo is None) != (moments[0].tzinfo is None)
        )
    return _on_one_clock(moments)


def _from_days(parsed: Parsed, texts: Sequence[str], reading: Reading, log: Log, where: Where) -> pd.Index:
    is_open = any(kind == "open" for kind, _, _ in parsed)
    if reading.date_order:
        orders = [reading.date_order]
    elif is_open:
        orders = ["dmy", "mdy", "ymd"]
    else:
        orders = ["ymd"]
    tried = {order: _in_order(parsed, order) for order in orders}
    valid = {order: dates for order, dates in tried.items() if not isinstance(dates, int)}
    if not valid:
        odd = max(position for position in tried.values() if isinstance(position, int))
        how = (
            f"the order {reading.date_order}" if reading.date_order else "any order that fits the other dates"
        )
        raise InputError(f"{where(odd)}: {texts[odd]!r} is not a date" + (f" in {how}" if is_open else ""))
    (order, dates), *others = valid.items()
    if all(dates.equals(other) for _, other in others):
        if is_open and not others:
            log.settle("date_order", order)
        return dates
    regular = [name for name, times in valid.items() if _is_long_and_regular(times)]
    if log.earlier.get("date_order") in valid:
        order = log.earlier["date_order"]
    elif len(regular) == 1:
        order = regular[0]
    else:
        second, other = next(pair for pair in others if not dates.equals(pair[1]))
        odd = int(np.argmax(dates != other))
        raise InputError(
            f"{where(odd)}: the date {texts[odd]!r} is ambiguous, {time_text(dates[odd])} or "
            f"{time_text(other[odd])}, and no other date settles it; set {option('date_order', order)} or "
            f"{option('date_order', second)}"
        )
    why = "the only one that makes a regular calendar" if regular == [order] else "as in the earlier data"
    log.note(f"Dates such as {texts[-1]!r} were read in the order {order}, {why}.")
    log.settle("date_order", order)
    return valid[order]


def _is_long_and_regular(times: pd.DatetimeIndex) -> bool:
    """Monthly dates for years on end are not the first twelve days of each January."""
    distinct = times.unique().sort_values()
    calendar = calendar_of(distinct)
    if calendar is None or len(distinct) < 5 or distinct[0].year == distinct[-1].year:
        return False
    return calendar.length <= 1.2 * len(distinct)
