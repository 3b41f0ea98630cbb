"""Numbers and paragraphs, as the reports print them."""

import textwrap

WIDTH = 80
_LABEL_WIDTH = 10


def rounded(value: float) -> str:
    """Return about three digits, with no exponent unless the value is tiny."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def duration(seconds: float, like: float | None = None) -> str:
    """Write a time in the unit that suits it, or in the one that suits the time ``like``."""
    size = like or seconds
    if size >= 7200:
        return f"{rounded(seconds / 3600)} h"
    if size >= 300:
        return f"{rounded(seconds / 60)} min"
    if size >= 1 or size == 0:
        return f"{rounded(seconds)} s"
    return f"{rounded(seconds * 1000)} ms"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def paragraph(label: str, text: str) -> str:
    """Wrap text to the right of a label."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=label.ljust(_LABEL_WIDTH),
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
        break_long_words=False,
    )


def indented(line: str) -> str:
    """Line a table's row up with the paragraphs."""
    return (" " * _LABEL_WIDTH + line).rstrip()
