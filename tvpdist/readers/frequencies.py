"""Tables that list years, quarters and months in one column, of which a model takes one frequency."""

from collections import Counter

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.timeline import is_ordered_kind
from tvpdist.readers.dates import Where, parse_times
from tvpdist.readers.names import cell_text
from tvpdist.readers.reading import Log, Reading, option
from tvpdist.readers.spellings import fields_of, tidy

_FINEST_FIRST = ("monthly", "quarterly", "yearly")


def one_frequency(
    values: pd.Index, reading: Reading, log: Log, where: Where, whose: str
) -> tuple[np.ndarray, pd.Index] | None:
    """Which of some distinct written times to keep, and those as times. None if they are of one kind."""
    kinds = _frequencies(values)
    present = [kind for kind in _FINEST_FIRST if kind in kinds]
    if len(present) < 2:
        return None

    def times_of(kind: str) -> pd.Index:
        places = np.flatnonzero(np.array(kinds) == kind)
        return parse_times(values[places], reading, log, lambda at: where(places[at]))

    chosen = reading.frequency or log.earlier.get("frequency")
    if chosen is None and _cover_the_same_years([times_of(kind) for kind in present]):
        chosen = present[0]
    if chosen not in present:
        usual = Counter(kinds).most_common(1)[0][0]
        odd = next(at for at, kind in enumerate(kinds) if kind != usual)
        choices = " or ".join(option("frequency", kind) for kind in present)
        raise InputError(
            f"{where(odd)}: {values[odd]!r} is not the same kind of time as {values[kinds.index(usual)]!r}; "
            f"correct it, or keep the rows of one frequency with {choices}"
        )
    others = [kind for kind in present if kind != chosen]
    log.settle("frequency", chosen)
    log.note(
        f"{whose}: read the {chosen} rows and skipped the {' and '.join(others)} ones; to read others, set "
        f"{' or '.join(option('frequency', kind) for kind in others)}."
    )
    return np.array(kinds) == chosen, times_of(chosen)


def _frequencies(values: pd.Index) -> list[str]:
    """That of each time, if all are years, quarters or months."""
    if is_ordered_kind(values):
        return []
    found = []
    for value in values:
        kind, numbers, _ = fields_of(tidy(cell_text(value))) or ("", (), "")
        if kind == "number" and len(numbers[0]) == 4 and numbers[0].isdigit():
            found.append("yearly")
        elif kind == "q":
            found.append("quarterly")
        elif kind in ("m", "part"):
            found.append("monthly")
        else:
            return []
    return found


def _cover_the_same_years(series: list[pd.Index]) -> bool:
    """Whether the coarser times repeat the first. If not, they may be slips, or its earlier part."""
    years = [set(getattr(times, "year", times)) for times in series]
    return all(
        len(times) > 1 and its_years & years[0] for times, its_years in zip(series, years, strict=True)
    )
