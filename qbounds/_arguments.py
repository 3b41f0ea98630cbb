"""Checks that turn a caller's argument into a plain Python value, or name what is wrong."""

import datetime
import math
import reprlib
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qbounds.errors import AccuracyWarning, ModelError, UnstableError

T = TypeVar("T")

EPSILON = sys.float_info.epsilon
DURATIONS = (datetime.timedelta, np.timedelta64)
MOMENTS = (datetime.date, np.datetime64)


def _as_float(value: Any) -> float:
    """Return the value as a float, or NaN if it is not one real number."""
    if type(value) not in (int, float):  # the tests below are slow, and a list may be long
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value[()]
        # NumPy counts a timedelta as an integer, whatever its unit.
        if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
            return math.nan
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.nan


def _shown(value: object) -> str:
    """Quote a value that was refused as a number, and say how to convert it if it is a time."""
    if isinstance(value, DURATIONS) or getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return (
            f"{value!r}; rates have no unit here, so convert it to theirs: for seconds, divide "
            "it by np.timedelta64(1, 's'), or call its total_seconds()"
        )
    return repr(value)


def positive(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 < number < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, not {_shown(value)}")
    return number


def non_negative(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 <= number < math.inf:
        raise ModelError(f"{name} must be a finite number, zero or more, not {_shown(value)}")
    return number


def finite(name: str, value: object) -> float:
    number = _as_float(value)
    if not math.isfinite(number):
        raise ModelError(f"{name} must be a finite number, not {_shown(value)}")
    return number


def whole(name: str, value: object, minimum: int = 1) -> int:
    number = _as_float(value)
    if not number.is_integer() or number < minimum:
        raise ModelError(f"{name} must be a whole number, {minimum} or more, not {value!r}")
    return int(value) if isinstance(value, (int, Integral)) else int(number)


def non_negative_array(name: str, values: Any) -> NDArray[np.float64]:
    """Return a new one-dimensional array that has at least one entry."""
    try:
        given = np.asarray(values.compressed() if np.ma.isMaskedArray(values) else values)
        if given.ndim != 1 or not given.size or given.dtype.kind not in "iufO":
            raise TypeError
        if given.dtype.kind == "O" and any(isinstance(v, DURATIONS + MOMENTS) for v in given):
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a list of numbers, not {reprlib.repr(values)}") from None
    for i in np.flatnonzero(~((array >= 0) & (array < math.inf)))[:1]:
        non_negative(f"{name}[{i}]", float(array[i]))
    return array


def durations(name: str, values: Any) -> NDArray[np.float64]:
    """Return numbers as they are, and timedeltas in seconds."""
    given = values.compressed() if np.ma.isMaskedArray(values) else values
    try:
        array = np.asarray(given)
    except ValueError:  # it is ragged
        return non_negative_array(name, values)
    first = array.flat[0] if array.size else None
    if isinstance(first, MOMENTS):
        raise ModelError(
            f"{name} must be lengths of time, not moments such as {first}; np.diff gives their gaps"
        )
    if not isinstance(first, DURATIONS):
        return non_negative_array(name, values)
    if array.dtype.kind == "O":
        for i, value in enumerate(array.flat):
            if not isinstance(value, DURATIONS):
                raise ModelError(f"{name}[{i}] must be a timedelta like the first, not {value!r}")
        array = array.astype("timedelta64[ns]")
    if np.datetime_data(array.dtype)[0] in ("generic", "Y", "M"):
        raise ModelError(f"{name} must have a unit of fixed length, not {array.dtype}")
    return non_negative_array(name, array / np.timedelta64(1, "s"))


def percents(name: str, values: Iterable[object], stacklevel: int = 3) -> tuple[float, ...]:
    """Check percentiles, and warn if they look like fractions."""
    checked = tuple(positive(name, value) for value in values)
    if checked and max(checked) >= 100:
        raise ModelError(f"{name} must be below 100, not {max(checked):g}")
    if checked and max(checked) < 1:
        warnings.warn(
            f"{name} runs from 0 to 100, so {max(checked):g} is among the very fastest jobs; "
            f"{100 * max(checked):g} was probably meant",
            AccuracyWarning,
            stacklevel=stacklevel,
        )
    return checked


def entries(name: str, values: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """Check each entry of an ordered collection, under a name that gives its position."""
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.char in "ef":
        values = [float(str(value)) for value in values]  # 0.3 in single precision means 0.3
    unordered = isinstance(values, str | bytes | Mapping | Set)
    if unordered or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ModelError(f"{name} must be a list of numbers, not {reprlib.repr(values)}")
    return tuple(check(f"{name}[{i}]", value) for i, value in enumerate(values))


def exactly(size: int, name: str, values: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    checked = entries(name, values, check)
    if len(checked) != size:
        raise ModelError(f"{name} must have {size} entries, not {reprlib.repr(checked)}")
    return checked


def rates_for(each: str, name: str, values: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """Return the list that sets the number of servers or classes, so it may not be empty."""
    checked = entries(name, values, check)
    if not checked:
        raise ModelError(f"{name} is empty, but must have a rate for each {each}")
    return checked


def count(name: str, value: object) -> int:
    return whole(name, value, minimum=0)


def one_of(name: str, value: T, choices: Sequence[str]) -> T:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ModelError(f"{name} must be one of {listed}, not {value!r}")
    return value


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise ModelError(f"{name} must be a {kind.__name__}, not {value!r}")
    return value


def function(name: str, value: T) -> T:
    if not callable(value):
        raise ModelError(f"{name} must be a function, not {value!r}")
    return value


def overloaded(load: float) -> bool:
    """A load within round-off of 1 counts as 1."""
    return load >= 1 - 4 * EPSILON


def require_stable(load: float, whose: str = "the load", advice: str = "") -> None:
    if overloaded(load):
        raise UnstableError(f"{whose} is {load:.6g}, and must be below 1{advice}")


def stable_load(arrival_rate: float, service_rate: float, servers: int = 1) -> float:
    """Return the load per server."""
    load = arrival_rate / service_rate / servers
    if overloaded(load):
        raise UnstableError(
            f"the load is {load:.6g}, and must be below 1: arrival_rate={arrival_rate!r} "
            f"against a total service rate of {servers * service_rate!r}"
        )
    if load < sys.float_info.min:
        raise ModelError(
            f"arrival_rate={arrival_rate!r} is too small beside service_rate={service_rate!r}: "
            "their ratio underflows"
        )
    return load
