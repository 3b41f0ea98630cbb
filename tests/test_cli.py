import json
import re

import logs
import pytest
from PIL import Image

from qbounds import traces
from qbounds.cli import main

LOG = logs.modulated([1, 1, 1, 12] * 10 + [1], 40)
COLUMNS = "--arrival timestamp --service duration --service-unit ms"


@pytest.fixture
def size(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = zip((LOG.arrivals + 1.7e9).tolist(), (LOG.service_times * 1000).tolist(), strict=True)
    lines = ["timestamp,duration,page", *(f"{t:.6f},{ms:.3f},é" for t, ms in rows)]
    (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "dates.csv").write_text(
        "timestamp,duration\n1/2/24 9:00,1\n2/2/24 9:00,1\n3/2/24,?"
    )

    def run(arguments):
        try:
            status = main(["size", *arguments.split()])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_report_fits_a_screen_and_has_the_librarys_answer(size):
    status, report, errors = size(f"log.csv {COLUMNS} --percentile 99 --target 8000ms --plot a.png")
    servers = traces.fewest_servers(LOG, 8, percentile=99).servers
    assert (status, errors) == (0, "") and f"Decision  {servers} servers" in report
    assert "Not Poisson" in report and "Poisson model" in report and "prove" not in report
    assert len(report.splitlines()) <= 24 and max(map(len, report.splitlines())) <= 80
    assert Image.open("a.png").width > 1000


def test_json_holds_the_options_and_the_cautions_and_nothing_else_is_printed(size):
    status, text, errors = size(
        "log.csv --arrival timestamp --service duration=2 --service-unit ms --percentile p99.9 "
        "--target 0.5min --slots 4 --routing power-of-d --growth 10% --where page=É --json"
    )
    doubled = traces.Trace(LOG.arrivals, 2 * LOG.service_times)
    with pytest.warns(UserWarning, match="beyond percentile"):
        found = traces.fewest_servers(
            doubled, 30, percentile=99.9, slots=4, routing="power_of_d", growth=0.1
        )
    result = json.loads(text)
    assert (status, errors, result["servers"], result["target"]) == (0, "", found.servers, 30)
    assert result["cautions"] == list(found.cautions) and result["log"]["requests"] == len(LOG)
    assert result["diagnosis"]["poisson"] is False


def test_growth_may_be_negative(size):
    status, report, _ = size(f"log.csv {COLUMNS} --target 30 --growth -10%")
    assert status == 0 and "-10%" in report


def test_the_options_that_an_error_suggests_work(size):
    status, report, _ = size(f"dates.csv {COLUMNS} --target 1 --day-first --skip-bad-rows")
    assert status == 0 and "2 requests in 24 h" in report and "Caution   Left out 1 bad" in report


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"none.csv {COLUMNS} --target 1", "none.csv: No such file"),
        (f". {COLUMNS} --target 1", "directory|denied"),
        (f"log.csv {COLUMNS}", "required: --target"),
        ("log.csv --target 1", "with --arrival and --service; the columns are 'timestamp'"),
        ("log.csv --arrival t --service duration --target 1", "'timestamp', 'duration', 'page'"),
        ("log.csv --arrival timestamp --service duration --target 1", "line 2.*--service-unit"),
        (f"dates.csv {COLUMNS} --target 1", "line 4.*--skip-bad-rows"),
        (f"dates.csv {COLUMNS} --target 1 --skip-bad-rows", "--day-first or --month-first"),
        (f"log.csv {COLUMNS} --target soon", "such as 250ms"),
        (f"log.csv {COLUMNS} --target 250ms", "cannot be met"),
        (f"log.csv {COLUMNS} --target 9 --percentile 100", "--percentile must be below 100"),
        (f"log.csv {COLUMNS} --target 9 --slots 0", "--slots must be a whole number"),
        (f"log.csv {COLUMNS} --target 9 --choices 2", "--choices 2 needs --routing"),
        (f"log.csv {COLUMNS} --target 9 --growth 10", "write it like 10%"),
        (f"log.csv {COLUMNS} --target 9 --service duration", "the same column twice"),
        (f"log.csv {COLUMNS} --target 9 --plot log.csv", "ends in .png"),
        (f"log.csv {COLUMNS} --target 9 --plot none/a.png", "there is no folder none"),
    ],
)
def test_a_mistake_gets_one_line_and_a_status(size, arguments, message):
    status, report, errors = size(arguments)
    assert status in (1, 2) and report == "" and len(errors.splitlines()) == 1
    assert re.search(message, errors), errors
