"""Time stamps that are plain numbers: work out their unit, or refuse to guess."""

import re

import numpy as np

from qbounds._arrays import Floats
from qbounds.distributions import epoch_unit
from qbounds.errors import ModelError
from qbounds.traces._reading._numbers import PER_SECOND
from qbounds.traces._reading._rows import Cells, Ledger, quoted

_SPREADSHEET_DAYS = (36_526, 73_050)  # the years 2000 to 2099, in days since 1900
_LONGEST_RELATIVE = 1e8  # seconds, or about three years
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,6})?E\+(?:09|1\d)", re.IGNORECASE)


def require_digits(cells: Cells, line: int) -> None:
    if len(cells) > 1 and all(_ROUNDED.fullmatch(cell.strip()) for cell in cells[:100]):
        raise ModelError(
            f"line {line}: the stamp {quoted(cells[0])} has lost its last digits, as when a "
            "spreadsheet saves a cell as it shows it; export the column as whole numbers"
        )


def in_seconds(stamps: Floats, unit: str) -> Floats:
    if unit == "days":  # a spreadsheet keeps no more than milliseconds
        return np.round((stamps - stamps.min()) * 86400, 3)
    return stamps / PER_SECOND[unit]


def named_unit(stamps: Floats, named: str, line: int, ledger: Ledger) -> str:
    """Return the unit in the column's name, unless the stamps are dates in another one."""
    by_size = epoch_unit(float(np.median(stamps)))
    if by_size in (None, named):
        ledger.note(f"The stamps are in {named}, by their column's name.")
        return named
    if by_size == "s" and (stamps != np.rint(stamps)).any():  # as in nginx's "msec"
        return "s"
    raise ModelError(
        f"line {line}: the stamp {stamps[0]:.15g} is a date in {by_size}, but its column's name "
        f"says {named}; say which with arrival_unit=..."
    )


def guess_unit(
    stamps: Floats, services: Floats, service_unit: str, line: int, ledger: Ledger
) -> str:
    """Return the unit of stamps that count from 1970, or else "s" if nothing speaks against it."""
    middle, span = float(np.median(stamps)), float(np.ptp(stamps))
    if unit := epoch_unit(middle):
        return unit
    whole = bool((stamps == np.rint(stamps)).all())
    if abs(middle) > _LONGEST_RELATIVE:
        doubt = "is no date counted from 1970 (for digits like 20240131, give time_format=...)"
    elif _SPREADSHEET_DAYS[0] < stamps.min() < _SPREADSHEET_DAYS[1] and span < 400 and not whole:
        doubt = "may be seconds, or a spreadsheet's days"
    elif whole and _too_idle_for_seconds(stamps, services, service_unit):
        doubt = f"may be seconds, or {service_unit} like the durations"
    else:
        ledger.note("The stamps were taken as seconds.")
        return "s"
    raise ModelError(
        f"line {line}: the stamp {stamps[0]:.15g} {doubt}; say which unit it has with "
        f"arrival_unit=..., one of {', '.join(PER_SECOND)}"
    )


def _too_idle_for_seconds(stamps: Floats, services: Floats, service_unit: str) -> bool:
    """Whether stamps in seconds would leave one server idle, and the durations' unit would not."""
    if stamps.size < 20 or PER_SECOND[service_unit] <= 1 or np.ptp(np.diff(stamps)) == 0:
        return False
    return bool(services.sum() < 0.05 * np.ptp(stamps))
