"""Open a file as text, whatever its compression and encoding, and hold it to the size limits."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TextIO

from qbounds.errors import ModelError

MAX_BYTES = 10 * 10**9  # of text
MAX_LINE = 16 * 2**20
_HEAD = 2**20  # the bytes from which the layout is worked out
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PAR1": "a Parquet file; read it with pandas, and give two columns to Trace",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"<?xml": "XML; have it written as CSV (in JMeter, jmeter.save.saveservice.output_format=csv)",
}


@dataclass(frozen=True)
class Source:
    text: TextIO
    head: str  # a copy of the first lines
    guessed_encoding: bool
    _file: io.BufferedReader
    _size: int  # on disk; 0 for a pipe

    def share_read(self) -> float:
        """Return how much of the file has been read, or 0 if that is not known."""
        return self._file.tell() / self._size if self._size else 0.0


class _Metered(io.RawIOBase):
    """The bytes already read and then the rest, so that a pipe needs no rewinding."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = io.BytesIO(head), rest
        self._total = self._since_line_end = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        self._total += len(data)
        self._since_line_end += len(data)
        if b"\n" in data or b"\r" in data:
            self._since_line_end = 0
        _require_size(self._total)
        if self._since_line_end > MAX_LINE:
            raise ModelError(f"a line is longer than the limit of {MAX_LINE // 2**20} MB")
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def opened(path: str | os.PathLike[str], encoding: str | None) -> Iterator[Source]:
    try:
        with ExitStack() as stack:
            file = stack.enter_context(open(os.path.expanduser(path), "rb"))
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            _require_size(size)
            stream: Any = file
            if file.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.GzipFile(fileobj=file))
            head = stream.read(_HEAD)
            if size and len(head) == _HEAD:  # the start shows roughly how far the rest unpacks
                _require_size(size * _HEAD / file.tell() / 2)
            for start, what in _OTHER_FORMATS.items():
                if head.startswith(start):
                    raise ModelError(f"the file is {what}")
            name = _encoding(head, encoding)
            # Times are written in ASCII, so a stray byte in another column does no harm.
            buffered = io.BufferedReader(_Metered(head, stream), 2**16)
            text = io.TextIOWrapper(buffered, name, errors="replace", newline="")
            start_of_text = head.decode(name, errors="replace")
            if start_of_text.count("\0") > len(start_of_text) / 1000 + 1:
                raise ModelError("the file is not text; if it is, give its encoding=...")
            yield Source(text, start_of_text, encoding is None and name == "cp1252", file, size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ModelError(f"the gzip file is damaged or cut short ({error})") from None


def _require_size(size: float) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"the log holds more than the limit of {MAX_BYTES / 1e9:g} GB of text; cut out the "
            "busiest hours, and size from those"
        )


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if given is not None:
        try:
            b"0000".decode(given, errors="replace")
        except (LookupError, TypeError):
            raise ModelError(f"encoding={given!r} is not the name of a text encoding") from None
        return given
    # In UTF-16, every other byte of a digit is zero.
    for name, start in {"utf-16-le": 1, "utf-16-be": 0}.items():
        if head[start::2].count(0) > len(head) / 4:
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # only the names of columns depend on this guess
    return "utf-8"
