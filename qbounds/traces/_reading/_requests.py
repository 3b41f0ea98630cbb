"""Gather the cells of a log's rows, and turn them into seconds."""

import math
import zoneinfo
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbounds._arrays import Floats, Ints
from qbounds.errors import ModelError
from qbounds.traces._reading import _epochs as epochs
from qbounds.traces._reading import _numbers as numbers
from qbounds.traces._reading._columns import Layout, date_column
from qbounds.traces._reading._dates import DateColumn
from qbounds.traces._reading._numbers import PER_SECOND, NumberColumn
from qbounds.traces._reading._readings import Mask
from qbounds.traces._reading._rows import BLANK, Batch, Cells, Ledger, Table, plain, quoted
from qbounds.traces._reading._time_zones import on_one_clock
from qbounds.traces._trace import Trace

_STRAY_GAP = 300 * 86400  # seconds between a stamp and the rest, for it to be a mistake


@dataclass(frozen=True)
class Forms:
    """What the caller said about how cells are written."""

    arrival_unit: str | None
    dayfirst: bool | None
    time_format: str | None
    zone: zoneinfo.ZoneInfo | None
    decimal: str | None


class Requests:
    """The stamps and durations read so far. The first batch shows what kind of cells they are."""

    def __init__(
        self, first: Batch, layout: Layout, forms: Forms, pandas: Any, ledger: Ledger
    ) -> None:
        self._layout, self._forms, self._pandas, self._ledger = layout, forms, pandas, ledger
        self._stamps = self._stamp_column(first)
        self._unit = self._service_unit(first)
        self._parts = [
            NumberColumn(name, self._unit, forms.decimal, signed=False) for name in layout.service
        ]
        self._lines: list[Ints] = []
        self._good: list[Mask] = []
        self.count = 0

    def add(self, batch: Batch) -> None:
        columns: list[NumberColumn | DateColumn] = [self._stamps, *self._parts]
        pairs = list(zip(columns, batch.columns, strict=True))
        failures = np.array([column.add(cells, batch.lines) for column, cells in pairs])
        bad = np.logical_or.reduce(failures)
        if bad.any():
            row = int(bad.argmax())
            column, cells = pairs[failures[:, row].argmax()]
            self._ledger.reject(batch.lines[row], column.fault(cells[row]), int(bad.sum()))
        self._lines.append(np.array(batch.lines))
        self._good.append(~bad)
        self.count += int((~bad).sum())

    def trace(self, table: Table) -> Trace:
        separator = table.separator
        kept = np.concatenate(self._good)
        lines = np.concatenate(self._lines)[kept]
        numeric = [c for c in (self._stamps, *self._parts) if isinstance(c, NumberColumn)]
        marks = {column.settled_mark for column in numeric} - {None}
        mark = marks.pop() if len(marks) == 1 else None

        services = np.zeros(self.count)
        for column, weight in zip(self._parts, self._layout.service.values(), strict=True):
            with np.errstate(over="ignore"):  # Trace refuses what is infinite
                services += weight * column.values(kept, separator, mark)
        services /= PER_SECOND[self._unit or "s"]

        if isinstance(self._stamps, DateColumn):
            dates = date_column([n for n in table.names if plain(n) != plain(self._stamps.name)])
            if dates and not self._stamps.dated:
                raise ModelError(
                    f"line {lines[0]}: the stamps have no date; if it is in the column {dates!r}, "
                    f"add date={dates!r}, and otherwise rename that column"
                )
            zone = self._forms.zone
            moments = on_one_clock(self._stamps, kept, lines, zone, self._pandas, self._ledger)
            middle = np.partition(moments, moments.size // 2)[moments.size // 2]
            stamps = (moments - middle) / np.timedelta64(1, "s")
        else:
            stamps = self._stamps.values(kept, separator, mark)
            stamps = epochs.in_seconds(stamps, self._unit_of(stamps, services, lines[0]))
        near = self._near_the_rest(stamps, lines)
        return Trace(
            stamps[near],
            services[near],
            stamp=self._layout.stamp or "start",
            notes=self._ledger.sentences(),
        )

    @property
    def _arrival_unit(self) -> str | None:
        return self._forms.arrival_unit or numbers.unit_in_name(self._layout.names[0])

    def _unit_of(self, stamps: Floats, services: Floats, line: int) -> str:
        if self._forms.arrival_unit:
            return self._forms.arrival_unit
        if self._arrival_unit:
            return epochs.named_unit(stamps, self._arrival_unit, line, self._ledger)
        return epochs.guess_unit(stamps, services, self._unit or "s", line, self._ledger)

    def _stamp_column(self, first: Batch) -> NumberColumn | DateColumn:
        name, forms = self._layout.names[0], self._forms
        sample = _sample(first.columns[0])
        if forms.time_format is None and sum(map(numbers.is_number, sample)) > len(sample) / 2:
            epochs.require_digits(first.columns[0], first.lines[0])
            return NumberColumn(name, self._arrival_unit or "s", forms.decimal, signed=True)
        return DateColumn(name, self._pandas, forms.dayfirst, forms.time_format)

    def _service_unit(self, first: Batch) -> str | None:
        """Return the durations' unit, or None if each cell writes its own."""
        if self._layout.service_unit:
            return self._layout.service_unit
        hints = {numbers.unit_in_name(name) for name in self._layout.service}
        if len(hints) == 1 and None not in hints:
            unit = hints.pop()
            self._ledger.note(f"The durations are in {unit}, by their column's name.")
            return unit
        for line, cell in zip(first.lines, first.columns[1], strict=True):
            for number, unit in (numbers.parse(cell, mark) for mark in ".,"):
                if unit is not None:
                    return None
                if number != 0 and not math.isnan(number):
                    raise ModelError(
                        f"line {line}: the duration {quoted(cell)} has no unit; give it with "
                        f"service_unit=..., one of {', '.join(PER_SECOND)}"
                    )
        return None

    def _near_the_rest(self, stamps: Floats, lines: Ints) -> Mask:
        """Reject stamps such as 0, or one in another unit, which would stretch the log by years."""
        distances = np.abs(stamps - np.quantile(stamps, 0.5, method="lower"))
        usual = np.quantile(distances, 0.5, method="lower")
        stray = distances > max(_STRAY_GAP, 1000 * usual)
        if stray.any():
            row = int(stray.argmax())
            years = f"{distances[row] / (365.25 * 86400):.3g}"
            fault = f"its stamp is {years} years from the others"
            if isinstance(self._stamps, DateColumn):
                fault += " (if the dates are misread, give their time_format=...)"
            self._ledger.reject(lines[row], fault, int(stray.sum()))
        return ~stray


def _sample(cells: Cells) -> list[str]:
    return [cell for cell in cells[:100] if cell.strip(BLANK)]
