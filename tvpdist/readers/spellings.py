"""One written time taken apart. What its parts mean is decided in `dates`, from the whole column."""

import re
import unicodedata

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents. A month may be cut
# to three letters or more.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b"
)
_CLOCK = re.compile(
    r"(?:t|,? +)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?)$"
)
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?(?:e\+?\d+)?")
GROUPED_YEAR = re.compile(r"[12][,.' ]\d{3}(?:[.,]0+)?")
_FORMATTED_DATE = re.compile(
    r"((?:19|20)(?:\d[,.'\s]?\d[0-5]\d|[,.'\s]?\d\d[01][,.'\s]?\d[0-3]\d))(?:[.,]0+)?"
)
_PART_OF_YEAR = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4}|\d\d)[-/:._ ]*(?P<unit>[qmwhstk])[- ]?(?P<part>\d\d?)",
        r"(?P<unit>[qmwhstk])(?P<part>\d\d?)[-/:._' ]+(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d)\.? ?(?P<unit>[qhtk])[-/' ]*(?P<year>\d{4}|\d\d)",
        r"(?P<year>\d{4})(?P<unit>[-/:_ ])(?P<part>\d\d?)",
        r"(?P<part>\d\d?)(?P<unit>[-/. ])(?P<year>\d{4})",
    )
]
_THREE_NUMBERS = re.compile(r"(\d{1,4}) ?[-/._ ] ?(\d{1,2}) ?[-/._ ] ?(\d{1,4})\.?")


def tidy(text: str) -> str:
    text = text.strip().strip("'").lower()
    if not text.isascii():
        text = re.sub("[年月년월\u2010-\u2015\u2212]", "-", text).rstrip("-日일")
        text = "".join(
            mark for mark in unicodedata.normalize("NFKD", text) if not unicodedata.combining(mark)
        )
    return ungrouped(" ".join(_FILLER.sub(" ", text).split()))


def ungrouped(text: str) -> str:
    """202012 or 20201231, which a spreadsheet has formatted as the number 202,012 or 20201231.0."""
    found = _FORMATTED_DATE.fullmatch(text)
    return re.sub(r"\D", "", found[1]) if found else text


def fields_of(text: str) -> tuple[str, tuple[str, ...], str] | None:
    """What kind of time some tidied text is, its numbers, and its time of day."""
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"(0\d|1[0-2])\.(1[89]|20)\d\d", text):
        return "number", (text.replace(",", "."),), ""
    for pattern in _PART_OF_YEAR:
        if found := pattern.fullmatch(text):
            unit = {"t": "q", "k": "q", "s": "h"}.get(found["unit"], found["unit"])
            return (unit if unit.isalpha() else "part"), (found["year"], found["part"]), ""
    clock = _CLOCK.search(text)
    date = text[: clock.start()] if clock else text
    time_of_day = clock[1] if clock else ""
    if found := _THREE_NUMBERS.fullmatch(date):
        return ("ymd" if len(found[1]) == 4 else "open"), found.groups(), time_of_day
    words = re.findall(r"[^\W\d_]+", date)
    numbers = re.findall(r"\d+", date)
    if len(words) == 1 and words[0] in _MONTHS:
        month = str(_MONTHS[words[0]])
        if len(numbers) == 1 and len(numbers[0]) in (2, 4):
            return "m", (numbers[0], month), ""
        if len(numbers) == 2:
            year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return "ymd", (year, month, day), time_of_day
    return None


def looks_like_time(text: str) -> bool:
    text = tidy(text)
    return len(text) < 60 and (fields_of(text) is not None or GROUPED_YEAR.fullmatch(text) is not None)


def looks_like_date(text: str) -> bool:
    """A time that is not just a number."""
    return looks_like_time(text) and not _NUMBER.fullmatch(tidy(text))


def period_in_name(name: str) -> str | None:
    """The period in a column's name, such as 2000, `2000 [YR2000]`, X2000, 2000Q1 or a date."""
    text = re.sub(r"(?i)^(?:yr|year|fy|[xyf_])[ _]?(?=\d{4})|\s*\[.*\]$|(?<=^\d{4})\.0$", "", name.strip())
    if re.fullmatch(r"(1[7-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?", text):
        return text
    dated = re.search(r"(?<!\d)(1[7-9]|2[01])\d\d(?!\d)|^\d\d?([-/.])\w+\2\d\d$|^[A-Za-z]{3}-\d\d$", text)
    return text if dated and looks_like_date(text) else None


def part_of_year(text: str) -> str | None:
    """M3 for March, Mar or M03, and Q1 for Q1 or Qtr 1."""
    text = tidy(text).rstrip(".")
    if text in _MONTHS:
        return f"M{_MONTHS[text]}"
    found = re.fullmatch(r"([mq])(?:onth|tr|uarter)?[ _]?0?(\d\d?)", text)
    return f"{found[1].upper()}{found[2]}" if found else None
