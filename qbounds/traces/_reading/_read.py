"""Read a file's columns into a `Trace`."""

import importlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from qbounds._arguments import instance, non_negative, one_of
from qbounds._progress import Progress
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.traces._reading import _numbers as numbers
from qbounds.traces._reading._columns import KNOWN_NAMES, Layout, completed, position
from qbounds.traces._reading._delimited import Delimited
from qbounds.traces._reading._json_lines import JsonLines, is_json
from qbounds.traces._reading._requests import Forms, Requests
from qbounds.traces._reading._rows import Batch, Ledger, Table, plain
from qbounds.traces._reading._source import Source, opened
from qbounds.traces._reading._time_zones import checked_zone
from qbounds.traces._trace import STAMPS, Stamp, Trace
from qbounds.traces._wording import counted

MAX_REQUESTS = 50_000_000
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?Z?|12:00(?::00)? AM) *$")


def read(
    path: str | os.PathLike[str],
    *,
    arrival: str | None = None,
    service: str | Mapping[str, float] | None = None,
    service_unit: str | None = None,
    arrival_unit: str | None = None,
    date: str | None = None,
    stamp: Stamp | None = None,
    where: Mapping[str, object] | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    progress: bool = True,
) -> Trace:
    """Read a log from CSV, TSV or JSON Lines, gzipped or not. This needs pandas.

    The encoding, the separator, the header's line and the forms of dates and numbers are worked
    out from the file. JMeter's and k6's files need no other argument. What was assumed or left out
    is listed in the trace's ``notes``. The limits are 50 million requests and 10 GB of text.

    Parameters
    ----------
    path
        The file.
    arrival
        The column of time stamps, in any letter case. A nested JSON key is like ``"data.time"``.
    service
        The column of durations; or a weight for each of several columns, which are then summed.
    service_unit
        ``"ns"``, ``"us"``, ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"days"``. It is needed unless
        the cells or the column's name give it, as ``duration_ms`` does.
    arrival_unit
        The same for stamps that are plain numbers. Counts since 1970 are recognised in any unit,
        and small numbers are taken as seconds.
    date
        The column of dates, if the stamps hold only the time of day.
    stamp
        ``"end"`` if the stamps mark the ends of the requests, and not their ``"start"``.
    where
        Keep only the rows that have these values, as in ``{"label": "checkout"}``.
    dayfirst
        Whether 01/02/2024 is in February. It is needed only if no row settles that, and it matters.
    time_format
        A format for `datetime.datetime.strptime`, for stamps that are not recognised.
    timezone
        The zone of stamps that have no offset, such as ``"Europe/Berlin"``. It is needed only if
        the clocks change during the log, or some stamps have an offset and others do not.
    decimal
        ``"."`` or ``","``. It is needed only if no row settles what 1,234 means.
    encoding
        Such as ``"cp1251"``, if the columns' names are neither Unicode nor Western European.
    skip_bad_rows
        Leave out rows that cannot be read, with a warning that counts them.
    progress
        Whether to show a progress bar on standard error when the work takes over a second.

    Raises
    ------
    ModelError
        If a row is bad or the file is ambiguous. It names the line, and the option that settles it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "log.csv")
    ...     _ = file.write_text("Time;Took\\n16.11.2023 18:17:03;12,5\\n16.11.2023 18:17:05;40")
    ...     log = read(file, arrival="time", service="took", service_unit="ms")
    >>> log.arrivals, log.service_times
    (array([0., 2.]), array([0.0125, 0.04  ]))
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be a file's name, not a {type(path).__name__}; see also Trace")
    filters = {} if where is None else instance("where", where, Mapping)  # type: ignore[type-abstract]
    asked = Layout(
        arrival=None if arrival is None else instance("arrival", arrival, str),
        service=_weights(service),
        service_unit=numbers.checked_unit("service_unit", service_unit),
        stamp=None if stamp is None else one_of("stamp", stamp, STAMPS),
        where={instance("a key of where", key, str): str(value) for key, value in filters.items()},
        date=None if date is None else instance("date", date, str),
    )
    forms = Forms(
        arrival_unit=numbers.checked_unit("arrival_unit", arrival_unit),
        dayfirst=None if dayfirst is None else instance("dayfirst", dayfirst, bool),
        time_format=None if time_format is None else instance("time_format", time_format, str),
        zone=checked_zone(timezone),
        decimal=None if decimal is None else one_of("decimal", decimal, (".", ",")),
    )
    ledger = Ledger(instance("skip_bad_rows", skip_bad_rows, bool))
    pandas = _pandas()
    try:
        with opened(path, encoding) as source, Progress("qbounds", progress) as bar:
            trace = _read(source, asked, forms, pandas, ledger, bar)
    except ModelError as error:
        raise ModelError(f"{os.path.basename(path)}: {error}") from None
    if ledger.bad_rows:
        left_out = f"left out {counted(ledger.bad_rows, 'bad row')}, such as {ledger.first_bad_row}"
        warnings.warn(left_out, AccuracyWarning, stacklevel=2)
    return trace


def _weights(service: object) -> dict[str, float]:
    if service is None:
        return {}
    if isinstance(service, str):
        return {service: 1.0}
    if not isinstance(service, Mapping) or not all(isinstance(name, str) for name in service):
        raise ModelError(f"service must be a column's name, or names with weights, not {service!r}")
    return {name: non_negative(f"service[{name!r}]", weight) for name, weight in service.items()}


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "reading a log needs pandas, from the package's [traces] extra: pip install pandas",
            name=error.name,
        ) from None


def _read(
    source: Source, asked: Layout, forms: Forms, pandas: Any, ledger: Ledger, bar: Progress
) -> Trace:
    table: Table
    if is_json(source.head):
        table = JsonLines(source)
    else:
        complete = asked.arrival is not None and asked.service
        table = Delimited(source, asked.names if complete else {*asked.names, *KNOWN_NAMES})
    layout, note = completed(asked, table.names)
    columns = [position(name, table.names, source.guessed_encoding) for name in layout.names]
    if columns[0] in columns[1 : 1 + len(layout.service)]:
        raise ModelError(f"arrival and service are both the column {layout.arrival!r}")
    if note:
        ledger.note(note)

    requests = None
    for batch in table.batches(columns, ledger):
        batch = _chosen(batch, layout.where, ledger)
        if layout.date is not None:
            batch = _with_dates(batch)
        if batch.lines:
            requests = requests or Requests(batch, layout, forms, pandas, ledger)
            requests.add(batch)
        count, share = requests.count if requests else 0, source.share_read()
        bar.update(share, f"{count:,} requests read")
        # The share that has been read foretells the total, so a huge file is refused at its start.
        if count > MAX_REQUESTS or (share and count / share > 1.2 * MAX_REQUESTS):
            raise ModelError(
                f"the log holds more than the limit of {MAX_REQUESTS:,} requests; cut out the "
                "busiest hours, and size from those"
            )
    if requests is None or not requests.count:
        raise ModelError(" ".join(["there are no requests in it.", *ledger.sentences()]))
    return requests.trace(table)


def _with_dates(batch: Batch) -> Batch:
    """Put the dates, which are the last column, in front of the times of day."""
    times, *services, cells = batch.columns
    bare = {cell: _MIDNIGHT.sub("", cell) for cell in set(cells)}
    dates = map(bare.get, cells)
    stamps = [
        f"{date} {time}" if time.strip() else "" for date, time in zip(dates, times, strict=True)
    ]
    return Batch(batch.lines, [stamps, *services])


def _chosen(batch: Batch, where: Mapping[str, str], ledger: Ledger) -> Batch:
    """Keep the rows that ``where`` asks for, and drop its columns, which come last."""
    if not where:
        return batch
    rows: Sequence[int] = range(len(batch.lines))
    for (name, value), cells in zip(where.items(), batch.columns[-len(where) :], strict=True):
        matching = {
            cell
            for cell in set(cells)
            if plain(value) in (plain(cell), plain(cell).removesuffix(".0"))
        }
        kept = [row for row in rows if cells[row] in matching]
        test = f"{name} is not {value}".replace("{", "{{").replace("}", "}}")
        ledger.left_out["{} whose " + test] += len(rows) - len(kept)
        rows = kept
    columns = [[cells[row] for row in rows] for cells in batch.columns[: -len(where)]]
    return Batch([batch.lines[row] for row in rows], columns)
