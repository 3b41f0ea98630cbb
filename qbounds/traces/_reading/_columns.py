"""Decide which columns to read, from what the caller named and what known tools write."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from qbounds.errors import ModelError
from qbounds.traces._reading._rows import plain, quoted, words_of
from qbounds.traces._trace import Stamp

_MOST_LISTED = 40


@dataclass(frozen=True)
class Layout:
    """Where a file keeps its requests. What is None or empty has not been said."""

    arrival: str | None = None
    service: Mapping[str, float] = field(default_factory=dict)
    service_unit: str | None = None
    stamp: Stamp | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    date: str | None = None

    @property
    def names(self) -> list[str]:
        """The arrival's column, the service's, the date's, and then those that choose the rows."""
        names = [self.arrival, *self.service, self.date, *self.where]
        return [name for name in names if name is not None]


@dataclass(frozen=True)
class _Tool:
    name: str
    layout: Layout
    telltales: tuple[str, ...] = ()  # one of these columns must be there too

    def wrote(self, names: Sequence[str]) -> bool:
        present = set(map(plain, names))
        told = not self.telltales or not present.isdisjoint(map(plain, self.telltales))
        return told and present.issuperset(map(plain, self.layout.names))


# k6 writes a row for each of a request's metrics, and stamps them all with the request's end.
_K6_CSV = {"metric_name": "http_req_duration"}
_K6_JSON = {"metric": "http_req_duration", "type": "Point"}
_TOOLS = (
    _Tool(
        "JMeter",
        Layout("timeStamp", {"elapsed": 1}, "ms", "start"),
        telltales=("label", "responseCode", "threadName"),
    ),
    _Tool("k6", Layout("timestamp", {"metric_value": 1}, "ms", "end", _K6_CSV)),
    _Tool("k6", Layout("data.time", {"data.value": 1}, "ms", "end", _K6_JSON)),
)
KNOWN_NAMES = {name for tool in _TOOLS for name in tool.layout.names}


def completed(asked: Layout, names: Sequence[str]) -> tuple[Layout, str]:
    """Fill in what the caller left unsaid, if a known tool wrote the file. Also return a note."""
    for tool in _TOOLS:
        own = tool.layout
        other_service = set(map(plain, asked.service)) - set(map(plain, own.service))
        if tool.wrote(names) and not other_service:
            chosen = set(map(plain, asked.where))
            where = {name: value for name, value in own.where.items() if name not in chosen}
            layout = replace(
                own,
                arrival=asked.arrival or own.arrival,
                service=asked.service or own.service,
                service_unit=asked.service_unit or own.service_unit,
                stamp=asked.stamp or own.stamp,
                where={**where, **asked.where},
                date=asked.date,
            )
            return layout, (
                f"Read as {tool.name} writes it: durations in {layout.service_unit}, stamped at "
                f"the {layout.stamp}. They include any waiting."
            )
    if asked.arrival is None or not asked.service:
        raise ModelError(
            "say which columns hold the time stamps and the durations, with arrival=... and "
            f"service=...; {_listing(names)}"
        )
    return asked, ""


def date_column(names: Sequence[str]) -> str | None:
    """Return a column whose name suggests that it holds dates."""
    words = {"date", "day", "datum", "fecha"}
    return next((name for name in names if words.intersection(words_of(name))), None)


def position(name: str, names: Sequence[str], guessed_encoding: bool) -> int:
    """Find a column: by its exact name, or else whatever its letter case and spacing."""
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if plain(other) == plain(name)]
    if len(found) > 1:
        places = " and ".join(str(i + 1) for i in found)
        raise ModelError(f"columns {places} are all called {name!r}; rename all but one")
    if found:
        return found[0]
    by_plain_name = {plain(other): other for other in names}
    close = difflib.get_close_matches(plain(name), by_plain_name, n=1)
    guess = f" (perhaps {by_plain_name[close[0]]!r})" if close else ""
    hint = "; if those look garbled, give the file's encoding=..." if guessed_encoding else ""
    raise ModelError(f"there is no column {name!r}{guess}; {_listing(names)}{hint}")


def _listing(names: Sequence[str]) -> str:
    listed = ", ".join(map(quoted, names[:_MOST_LISTED]))
    if len(names) > _MOST_LISTED:
        listed += f" and {len(names) - _MOST_LISTED:,} more"
    if sum(name[:1].isdigit() for name in names) >= 2:
        return f"the file seems to have no header, so add a line of names above {listed}"
    return f"the columns are {listed}"
