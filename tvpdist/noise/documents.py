"""The one serialiser of a noise: its record as a document of JSON values and arrays, and back.

A noise file is the document with its arrays as lists (`files.py`). Runs and states keep the arrays apart
(`store/noises.py`). The keys are the format, whatever becomes of the record's fields.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple

import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.common import read_common
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.estimation import Estimation
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.learnt import Dynamics, LearntStart
from tvpdist.noise.matrices import numbers
from tvpdist.noise.outliers import read_degrees_of_freedom, read_outliers, read_series_kinds
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.record import NoiseRecord, read_forgetting, read_record, read_scale
from tvpdist.panel.align import is_default
from tvpdist.panel.timeline import time_text

VERSION = 3
#: Its values are JSON values, arrays, lists of arrays, and further documents.
Document = dict[str, Any]


class Codec(NamedTuple):
    """How a field of the record is kept under the key of the same name. None is never written or read."""

    #: Checks what a document holds, which a user may have typed, and gives the field's value.
    read: Callable[[Any], Any]
    #: Gives the document's value, or None to leave the key out.
    write: Callable[[Any], Any] = lambda value: value


def to_document(record: NoiseRecord) -> Document:
    document = {"version": VERSION, **_numbers_of(record)}
    names = {"equations": record.names.equations, "regressors": record.names.regressors}
    return document | {key: value for key, value in names.items() if value is not None}


def from_document(document: Any) -> NoiseRecord:
    _check_keys(document)
    record = _read_numbers(document)
    names = record.names.completed(document.get("equations"), document.get("regressors"))
    pilot = None if record.pilot is None else replace(record.pilot, names=names)
    return replace(record, names=names, pilot=pilot)


def _numbers_of(record: NoiseRecord) -> Document:
    """All but the names, which a pilot shares with its noise."""
    sigma = record.sigma
    document: Document = {"sigma": sigma, "drift": record.drift, "scale": record.scale}
    if isinstance(sigma, FactorCovariance):
        document["sigma"] = {"loadings": sigma.loadings, "specific": sigma.specific}
    for key, codec in FIELDS.items():
        if (value := getattr(record, key)) is not None:
            document[key] = codec.write(value)
    return {key: value for key, value in document.items() if value is not None}


def _read_numbers(document: Mapping[str, Any]) -> NoiseRecord:
    sigma = document["sigma"]
    if isinstance(sigma, Mapping) and set(sigma) == {"loadings", "specific"}:
        sigma = FactorCovariance(**sigma)
    optional = {key: FIELDS[key].read(document[key]) for key in FIELDS if document.get(key) is not None}
    scale = document.get("scale")
    if "scale_times" not in optional:
        return replace(read_record(sigma, document["drift"], scale), **optional)
    scale = None if scale is None else read_scale(scale, dated=True)
    if scale is None or len(scale) != len(optional["scale_times"]):
        raise InputError(_ONE_TIME_A_ROW)
    return replace(read_record(sigma, document["drift"]), scale=scale, **optional)


def _check_keys(document: Any) -> None:
    if not isinstance(document, dict):
        raise InputError(f"expected an object with the keys 'sigma' and 'drift'; got {document!r:.60}")
    version = document.get("version", VERSION)
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"its format is version {version!r}, and this tvpdist reads up to {VERSION}; upgrade tvpdist"
        )
    if "sigma" not in document or "drift" not in document:
        raise InputError(f"expected the keys 'sigma' and 'drift'; got {list(document)!r:.80}")
    # A misspelt "scale" or "equations" would change the results in silence.
    optional = ("comment", "version", "scale", "equations", "regressors", *FIELDS)
    if unknown := set(document) - {"sigma", "drift", *optional}:
        raise InputError(f"unknown key {min(unknown)!r}; the optional keys are {', '.join(optional)}")


def _read_ratios(ratios: Any) -> list[Floats]:
    if not isinstance(ratios, list):
        raise InputError(f"'ratios' must be a list with an entry for each equation; got {ratios!r:.60}")
    return [numbers(ratio, "ratios") for ratio in ratios]


_ONE_TIME_A_ROW = "'scale_times' must be a list with one time for each row of 'scale'"


def _read_times(times: Any) -> pd.Index:
    if not isinstance(times, list):
        raise InputError(_ONE_TIME_A_ROW)
    return pd.Index(times)


def _write_times(labels: pd.Index) -> list[Any] | None:
    if is_default(labels):
        return None
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr[0] not in "YQM":
        labels = labels.to_timestamp()
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr not in ("Y-DEC", "Q-DEC", "M"):
        labels = labels.to_timestamp(how="end").normalize()
    return labels.tolist() if labels.dtype.kind in "iuf" else list(map(time_text, labels))


def _read_estimation(document: Any) -> Estimation:
    known = {field.name for field in fields(Estimation)}
    try:
        return Estimation(**{key: _tuples(value) for key, value in document.items() if key in known})
    except (TypeError, AttributeError):
        raise InputError("'estimation' is not a record that tvpdist wrote; remove the key") from None


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _read_pilot(pilot: Any) -> NoiseRecord:
    required = {"sigma", "drift", "start"}
    if not isinstance(pilot, Mapping) or not required <= set(pilot) <= {*required, *FIELDS}:
        raise InputError(f"'pilot' must have the keys sigma, drift, start; got {pilot!r:.60}")
    return _read_numbers(pilot)


#: Every field of the record but sigma, the drift, the scale and the names.
FIELDS = {
    "drift_by_equation": Codec(bool, lambda flag: flag or None),
    "ratios": Codec(_read_ratios),
    "forgetting": Codec(read_forgetting),
    "scale_times": Codec(_read_times, _write_times),
    "estimation": Codec(_read_estimation, asdict),
    "start": Codec(LearntStart.from_json, LearntStart.to_json),
    "dynamics": Codec(Dynamics.from_json, lambda dynamics: dynamics.to_json() if dynamics.moving else None),
    "pilot": Codec(_read_pilot, _numbers_of),
    "outliers": Codec(read_outliers),
    "degrees_of_freedom": Codec(read_degrees_of_freedom),
    "series_kinds": Codec(read_series_kinds),
    "common_drift": Codec(read_common, lambda common: common.to_document()),
    "persistence": Codec(Persistence.read, Persistence.to_document),
    "constraints": Codec(Constraints.from_document, Constraints.to_document),
}
