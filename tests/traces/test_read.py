"""One log, saved in many ways. Each must give the seconds that are written out here."""

import gzip
import json
import os
import sys
import threading
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qbounds as qb
from qbounds import traces
from qbounds.traces._reading import _delimited, _read, _source

GAPS, MILLISECONDS = [0, 0.25, 0.25, 61.5, 50_000], [12.5, 1500, 7, 1234.25, 0]
START = datetime(2024, 2, 13, 11, 59, 30)
MOMENTS = [START + timedelta(seconds=gap) for gap in GAPS]
EPOCHS = [moment.replace(tzinfo=UTC).timestamp() for moment in MOMENTS]
ROWS = [f"{m.isoformat()},café,{ms}" for m, ms in zip(MOMENTS, MILLISECONDS, strict=True)]
CLEAN = "\n".join(["time,page,took", *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = {"arrival": "time", "service": "took", "service_unit": "ms"}


@pytest.fixture
def read(tmp_path):
    def saved_and_read(content, **options):
        file = tmp_path / "log"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return traces.read(file, **NAMED | options)

    return saved_and_read


def table(stamps, durations=None, header="time,took"):
    pairs = zip(stamps, durations or [1] * len(stamps), strict=True)
    return "\n".join([header, *(f'"{stamp}","{time}"' for stamp, time in pairs)])


def assert_is_the_log(log):
    assert log.arrivals.tolist() == GAPS
    assert log.service_times * 1000 == pytest.approx(MILLISECONDS, rel=1e-14)


FILES = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in ("\t", ";", "|", " , ", "  ")},
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1500", "1.500").replace("1234", "1.234"),
    "thin spaces": GERMAN.replace("1500", "1\u202f500"),
    "quoted thousands": CLEAN.replace("1500", '"1,500"'),
    "excel's separator line": f"sep=;\n{GERMAN}",
    "case": CLEAN.replace("time,page,took", " TIME ,Page,Took"),
    "title": f"The time it took, by page,,\n\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": CLEAN.replace("\n", ",,\n,").replace("time", ",time"),
    "trailing separator": CLEAN.replace("\n", ",\n").replace("took,", "took"),
    "two files joined": CLEAN.replace(ROWS[2], f"\ufefftime,page,took\n{ROWS[2]}"),
    "out of order": "\n".join(["time,page,took", *(ROWS[i] for i in (4, 1, 3, 2, 0))]),
    "line breaks in a cell": CLEAN.replace("café", '"a, b,\nc, ""d"", e"'),
    "commented header": "#Version: 1\n# "
    + CLEAN.replace(",", " ").replace(ROWS[2][:10], "#Date: x\n2024-02-13", 2),
    "cloudfront": "#Fields: time page took\n" + "\n".join(ROWS).replace(",", "\t"),
    "json lines": "\n\n".join(
        json.dumps({"Took": ms, "time": t}) for t, ms in zip(EPOCHS, MILLISECONDS, strict=True)
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_people_save_it_gives_the_same_trace(read, name, monkeypatch):
    monkeypatch.setattr(_delimited, "BATCH", 2)
    assert_is_the_log(read(FILES[name]))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f000Z",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "[%d/%b/%Y:%H:%M:%S.%f -0700]",
        "%b %d, %Y @ %H:%M:%S.%f",
        "%A, %d %B %Y %H:%M:%S.%f GMT",
        "%Y-%m-%d %H:%M:%S.%f +0100 CET",
        "%Y-%m-%d %H:%M:%S.%f PST",
    ],
)
def test_dates(read, form):
    assert_is_the_log(read(table([moment.strftime(form) for moment in MOMENTS], MILLISECONDS)))


def test_each_row_may_have_its_own_offset(read):
    zones = [timezone(timedelta(hours=hours)) for hours in (0, 5.5, -8, 1, 0)]
    stamps = map(datetime.fromtimestamp, EPOCHS, zones)
    assert_is_the_log(read(table([stamp.isoformat() for stamp in stamps], MILLISECONDS)))


@pytest.mark.parametrize(
    ("stamps", "options"),
    [
        (EPOCHS, {}),
        *(([round(t * 1000) * 1000**power for t in EPOCHS], {}) for power in range(3)),
        (GAPS, {}),
        ([gap * 1000 for gap in GAPS], {"arrival_unit": "ms"}),
        ([f"{45335.5 + gap / 86400:.10f}" for gap in GAPS], {"arrival_unit": "days"}),
        ([f"{m:%Y%m%d%H%M%S%f}" for m in MOMENTS], {"time_format": "%Y%m%d%H%M%S%f"}),
        ([t + ms / 1000 for t, ms in zip(EPOCHS, MILLISECONDS, strict=True)], {"stamp": "end"}),
    ],
)
def test_stamps_that_are_numbers(read, stamps, options):
    assert_is_the_log(read(table(stamps, MILLISECONDS), **options))


@pytest.mark.parametrize(
    ("name", "durations"),
    [
        ("took_ms", MILLISECONDS),
        ("Took (s)", [ms / 1000 for ms in MILLISECONDS]),
        ("tookMilliSeconds", MILLISECONDS),
        ("took (mS)", MILLISECONDS),
        ("tookMicros", [ms * 1000 for ms in MILLISECONDS]),
        ("took", ["12.5ms", "1.5 s", "7000µs", "0:00:01.23425", "0"]),
    ],
)
def test_the_unit_may_be_in_the_file(read, name, durations):
    log = read(table(EPOCHS, durations, f"time,{name}"), service=name, service_unit=None)
    assert_is_the_log(log)
    assert any("column's name" in note for note in log.notes) == (name != "took")


def test_a_weighted_sum_of_the_chosen_rows(read):
    text = "time,in,out,model\n0,1000,10,a\n1,n/a,1,b\n2,50,0,A\n"
    log = read(text, service={"in": 0.2, "out": 30}, where={"model": "a"})
    assert (log.arrivals.tolist(), log.service_times.tolist()) == ([0, 2], [0.5, 0.01])
    assert "1 row whose model is not a" in log.notes[-1]


UNNAMED = dict.fromkeys(NAMED)
ENDS = [t + ms / 1000 for t, ms in zip(EPOCHS, MILLISECONDS, strict=True)]


def test_jmeter_needs_no_option(read):
    rows = [
        f'{t * 1000:.0f},{ms},Home,200,"OK, or\nso",Group 1-1,true'
        for t, ms in zip(EPOCHS, MILLISECONDS, strict=True)
    ]
    header = "timeStamp,elapsed,label,responseCode,responseMessage,threadName,success"
    log = read("\n".join([header, *rows]), **UNNAMED)
    assert_is_the_log(log)
    assert "JMeter" in log.notes[0] and "include any waiting" in log.notes[0]


@pytest.mark.parametrize("named", [False, True])
def test_k6_needs_no_option_and_its_other_metrics_are_counted(read, named):
    lines = [{"type": "Metric", "data": {"type": "trend"}, "metric": "http_req_duration"}]
    rows = ["metric_name,timestamp,metric_value,check"]
    for end, ms in zip(ENDS, MILLISECONDS, strict=True):
        for metric, value in {"http_reqs": 1, "http_req_duration": ms}.items():
            data = {"time": datetime.fromtimestamp(end, UTC).isoformat(), "value": value}
            lines.append({"metric": metric, "type": "Point", "data": data | {"tags": None}})
            rows.append(f"{metric},{end * 1e6:.0f},{value:.6f},")
    for text, arrival, service in [
        ("\n".join(map(json.dumps, lines)), "data.time", "data.value"),
        ("\n".join(rows), "timestamp", "metric_value"),
    ]:
        log = read(text, **{"arrival": arrival, "service": service} if named else UNNAMED)
        assert_is_the_log(log)
        assert "5 rows whose metric" in log.notes[-1]


AUTUMN = [f"2024-10-27 {time}" for time in ("01:59", "02:01", "02:30", "02:58", "02:58", "02:59")]
AUTUMN += [f"2024-10-27 {time}" for time in ("02:00", "02:01", "02:02", "02:03", "02:04", "02:05")]
SPRING = [f"2024-03-31 {time}" for time in ("01:58", "01:59", "03:00", "03:01")]
BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("text", "message", "options", "span"),
    [
        (
            table(["1/2/2024 23:00", "2/2/2024 1:00"]),
            "line 2: '1/2/2024 23:00'.*dayfirst=",
            {"dayfirst": True},
            7200,
        ),
        (
            table(["1/2/2024 23:00", "1/3/2024 1:00"]),
            "line 2.*dayfirst=",
            {"dayfirst": False},
            7200,
        ),
        (table(SPRING), "line 4: the clock jumps.*timezone=", BERLIN, 180),
        (table(AUTUMN), "line 8: the clock jumps.*timezone=", BERLIN, 66 * 60),
        (table(AUTUMN[::-1]), "line 8: the clock jumps.*timezone=", BERLIN, 66 * 60),
        (
            table(["2024-01-01 10:00Z", "2024-01-01 12:00"]),
            "line 3 has none.*timezone=",
            BERLIN,
            3600,
        ),
        (
            table(["2024-01-01 1:00 CET", "2024-01-01 2:00 CEST"]),
            "CEST, CET.*timezone=",
            BERLIN,
            3600,
        ),
        (
            table([45335.25, 45335.5]),
            "line 2.*days.*arrival_unit=",
            {"arrival_unit": "days"},
            21_600,
        ),
        (table([n * n for n in range(30)]), "line 2.*arrival_unit=", {"arrival_unit": "ms"}, 0.841),
        (
            table([20240131235959, 20240201000000]),
            "time_format=",
            {"time_format": "%Y%m%d%H%M%S"},
            1,
        ),
        ("time;took\n0;987\n5;1.234", "line 3: '1.234'.*decimal=", {"decimal": ","}, 5),
        (table([0, 5], [987, "1,234"]), "line 3: '1,234'.*decimal=", {"decimal": "."}, 5),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, options, span):
    with pytest.raises(qb.ModelError, match=message):
        read(text)
    assert read(text, **options).span == span


def test_what_cannot_change_the_trace_is_no_ambiguity(read):
    assert read(table(["01/02/2024 10:00", "01/02/2024 10:01"])).span == 60
    assert read(table(["01.02.2024 23:59", "02.02.2024"])).span == 60
    assert read(table(["23:59:58", "23:59:59", "00:00:01"])).span == 3
    assert read("time;took\n0,5;1.234").service_times == [1.234]


def test_a_date_in_a_column_of_its_own_is_asked_for_and_used(read):
    rows = [f"{m:%d/%m/%Y,%H:%M:%S.%f},{ms},a" for m, ms in zip(MOMENTS, MILLISECONDS, strict=True)]
    text = "\n".join(["Date,time,took,page", *rows, "x,y,z,b"])
    with pytest.raises(qb.ModelError, match=r"line 2: the stamps have no date.*date='Date'"):
        read(text, where={"page": "a"})
    assert_is_the_log(read(text, date="date", where={"page": "a"}))


def test_what_nginx_and_pandas_write(read):
    assert read("msec,took\n1728568536.125,1\n1728568537.625,1", arrival="msec").span == 1.5
    text = "day,time,took,code\n2024-10-10 00:00:00,9:00,1,200.0\n20241011,9:00,1,200.0"
    assert read(text, date="day", where={"code": 200}).span == 86_400


def test_timedeltas_and_a_leap_second(read):
    assert read(table(["0 days 23:59:59.5", "1 days 00:00:01"])).span == 1.5
    assert read(table(["2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z"])).span == 1


def test_a_duration_with_no_unit_is_not_guessed(read):
    with pytest.raises(qb.ModelError, match=r"line 2: the duration '12.5'.*service_unit="):
        read(CLEAN, service_unit=None)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        (f"{START},x,", "'took' is empty"),
        (f"{START},x,n/a", "'n/a' in 'took' is not a number"),
        (f"{START},x,inf", "'inf' in 'took' is not a number"),
        (f"{START},x,1_0", "'1_0' in 'took' is not a number"),
        (f"{START},x,-3", "'-3' in 'took' is negative"),
        (f'{START},x,"1,5"', "does not fit decimal='.'"),
        (f"{START},x,12,5", "the header has 3 cells, but this row has 4"),
        (f"{START},x", "the header has 3 cells, but this row has 2"),
        ("Total,,2753", "'Total' in 'time' is not a date"),
        ("2024-02-30T10:00:00,x,1", "is not a date"),
        ("59:30.2,x,1", "has lost its date and hour"),
        ("1970-01-01T00:00:00,x,1", "54.1 years from the others"),
    ],
)
def test_a_bad_row_is_named_or_counted(read, row, fault):
    text = "A title\n\n" + CLEAN.replace("café", '"two\nlines"', 1).replace(
        ROWS[4], f"\n{row}\n{ROWS[4]}"
    )
    with pytest.raises(qb.ModelError, match=f"^log: line 10: .*{fault}.*skip_bad_rows=True"):
        read(text)
    with pytest.warns(qb.AccuracyWarning, match="1 bad row, such as line 10"):
        log = read(text, skip_bad_rows=True)
    assert_is_the_log(log)
    assert "2 rows above the header; 1 row with nothing in; 1 bad row" in log.notes[-1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "the file is empty"),
        ("time,took\n", {}, "there are no requests"),
        (CLEAN, {"where": {"page": "x"}}, "no requests.*5 rows whose page is not x"),
        (
            GERMAN,
            {"service": "tok"},
            "'tok' .perhaps 'took'.; the columns are 'time', 'page', 'took'",
        ),
        (f"A title\n{CLEAN}", UNNAMED, "arrival=.*the columns are 'time', 'page', 'took'"),
        ("\n".join(ROWS), {}, "no header"),
        (CLEAN.replace("page", "took"), {}, "columns 2 and 3 are all called 'took'"),
        (CLEAN, {"service": "time"}, "both the column"),
        (
            CLEAN.replace("café", '"café', 1),
            {"skip_bad_rows": True},
            "line 2: a quote is not closed",
        ),
        ('time,took,x\n[1/Oct/2024:13:55:37],1,"a\n[1/Oct/2024:13:55:38],1,b', {}, "not closed"),
        ("logDate,time,took\n2024-01-01,9:00,1", {}, "date='logDate'"),
        (table([stamp[11:] for stamp in AUTUMN]), BERLIN, "line 8: the clock jumps.*date="),
        (table(["2024-10-27 02:10 CEST", "2024-10-27 02:50 CET"]), BERLIN, "comes twice"),
        ("time_ms,took\n1700000000,1", {"arrival": "time_ms"}, "line 2.*arrival_unit="),
        ("time,took,page\n0,1234,a\n1,12", {}, "line 3: the header has 3 cells"),
        (table(["1.70783E+12"] * 3), {}, "lost its last digits"),
        (table([*SPRING[:2], "2024-03-31 02:30"]), BERLIN, "line 4: clocks skip"),
        (
            table([AUTUMN[0], AUTUMN[2], "2024-10-27 03:30"]),
            BERLIN,
            "line 3: this hour comes twice",
        ),
        ('{"time": 0, "took": 1}\n{"time": 1, "to', {}, "line 2: this is not one whole JSON"),
        ('{"time": 0, "took": 1}\n{"time": 1}', {}, "line 2: 'took' is empty"),
        ('# a banner\n{"time": 0, "took": 1}\n{}', {}, "line 1: this is not one whole JSON"),
        ('[{"time": 0, "took": 1}]', {}, "one object on each line"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "damaged or cut short"),
        ("hello\nworld\n", {}, "'hello'"),
        (b"PK\x03\x04", {}, "save the sheet as CSV"),
        (bytes(range(256)) * 9, {}, "not text"),
        ("время,took\n0,1".encode("cp1251"), {"arrival": "время"}, "encoding="),
        (CLEAN, {"encoding": "klingon"}, "encoding='klingon'"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "timezone='Mars/Olympus'"),
        (CLEAN, {"time_format": "%Q"}, "time_format='%Q'"),
        (CLEAN, {"service_unit": "weeks"}, "service_unit must be one of"),
        (CLEAN, {"service": {"took": -1}}, "service.'took'. .* not -1"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, options, message):
    with pytest.raises(qb.ModelError, match=message):
        read(content, **options)


@given(st.data())
def test_a_damaged_file_is_refused_or_every_line_is_accounted_for(tmp_path_factory, data):
    text = list(CLEAN)
    for _ in range(2):
        text[data.draw(st.integers(15, len(text) - 1))] = data.draw(st.sampled_from(',.:-"; e9\0'))
    file = tmp_path_factory.mktemp("damaged") / "log.csv"
    file.write_text("".join(text), encoding="utf-8")
    try:
        log = traces.read(file, **NAMED)
    except qb.ModelError as error:
        assert "line " in str(error) or "not text" in str(error)
    else:
        assert len(log) == len(ROWS)


def test_a_file_past_a_limit_is_refused_before_its_end(read, monkeypatch, tmp_path):
    endless = "time,took\n" + "1,1\n" * 400_000 + "a bad row, which is never reached"
    monkeypatch.setattr(_read, "MAX_REQUESTS", 300_000)
    with pytest.raises(qb.ModelError, match="limit of 300,000 requests"):
        read(endless)
    monkeypatch.setattr(_source, "MAX_BYTES", 10**5)
    for content in (endless, gzip.compress(endless.encode())):
        with pytest.raises(qb.ModelError, match="GB of text"):
            read(content)
    monkeypatch.undo()
    with pytest.raises(qb.ModelError, match="a line is longer than the limit"):
        read(gzip.compress(b"time,took\n" + b"1" * 2**25, 1))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this needs a named pipe")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[FILES["gzip"]], daemon=True).start()
    assert_is_the_log(traces.read(pipe, **NAMED))


def test_without_pandas_the_error_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pandas"):
        read(CLEAN)
    assert np.array_equal(traces.Trace(MOMENTS, MILLISECONDS).arrivals, GAPS)
