"""The `qbounds` command: its arguments and its printing. The work is done in `qbounds.traces`."""

import argparse
import dataclasses
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from qbounds import __version__, traces
from qbounds.errors import AccuracyWarning, ConvergenceError, ModelError

_PER_SECOND = {"us": 1e6, "µs": 1e6, "μs": 1e6, "ms": 1e3, "s": 1, "min": 1 / 60, "h": 1 / 3600}
_READING = [
    "arrival",
    "service",
    "service_unit",
    "arrival_unit",
    "date",
    "stamp",
    "where",
    "dayfirst",
    "time_format",
    "timezone",
    "decimal",
    "encoding",
    "skip_bad_rows",
]
_SIZING = [
    "target",
    "percentile",
    "measure",
    "slots",
    "routing",
    "choices",
    "growth",
    "runs",
    "seed",
]
_RULES = ("shortest_queue", "power_of_d", "round_robin", "bernoulli", "shared")
_EXAMPLE = """\
example:
  qbounds size log.csv --arrival timestamp --service duration --service-unit ms \\
      --percentile 99 --target 250ms
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qbounds: {message} (see {self.prog} --help)\n")


def _joined(arguments: Sequence[str]) -> list[str]:
    """Write ``--growth -10%`` as one word, or argparse would take its value for an option."""
    words: list[str] = []
    for word in arguments:
        if words[-1:] == ["--growth"] and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status: 0, or 1 for a bad log, or 2 for bad arguments."""
    options = _parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may not fit the terminal's code
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _size(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename or options.log}: {error.strerror or error}")
    except (ModelError, ConvergenceError, ModuleNotFoundError) as error:
        return _fail(_with_flags(str(error)))
    except MemoryError:
        return _fail("there is not enough memory for this log; cut out its busiest hours")
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str) -> int:
    print("qbounds:", *message.splitlines(), file=sys.stderr)
    return 1


def _size(options: argparse.Namespace) -> None:
    given = {name: value for name, value in vars(options).items() if value is not None}
    if "service" in given:
        given["service"] = _distinct("--service", given["service"])
    if "where" in given:
        given["where"] = _distinct("--where", given["where"])
    figure = _empty_figure(options.plot, options.log) if options.plot else None

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", AccuracyWarning)
        trace = traces.read(options.log, **{k: given[k] for k in _READING if k in given})
        if options.spread:
            trace = trace.spread(options.seed)
        found = traces.fewest_servers(trace, **{k: given[k] for k in _SIZING if k in given})
    cautions = tuple(_with_flags(str(warning.message)) for warning in caught)
    found = dataclasses.replace(found, cautions=cautions)

    if options.json:
        print(json.dumps(_as_json(found, options), indent=2))
    else:
        print(found.diagnosis, found, sep="\n\n")
    if figure is not None:
        *panels, last = figure.subplots(2, 2).flat
        found.diagnosis.plot(panels)
        found.plot(last)
        figure.savefig(options.plot)


def _distinct(flag: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ModelError(f"{flag} names the same column twice")
    return dict(pairs)


def _empty_figure(file: Path, log: Path) -> Any:
    """Find out now, and not after the work, whether the plot can be saved."""
    from qbounds.display import use_style  # isort: skip  # if Matplotlib is missing, it says so
    from matplotlib.figure import Figure

    use_style()
    figure = Figure(figsize=(10, 6.5))
    if file.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ModelError(f"--plot needs a file that ends in .png, .svg, .pdf or .jpg, not {file}")
    if not file.parent.is_dir():
        raise ModelError(f"--plot cannot write {file}: there is no folder {file.parent}")
    if file.exists() and log.exists() and file.samefile(log):
        raise ModelError(f"--plot would overwrite the log {log}")
    return figure


def _as_json(found: traces.Sizing, options: argparse.Namespace) -> dict[str, Any]:
    diagnosis, trace = found.diagnosis, found.diagnosis.trace
    verdicts = "conclusive poisson steady exponential independent service_scv trusted advice"
    rates = {
        name: getattr(trace, name) for name in ("arrival_rate", "service_rate", "offered_load")
    }
    return {
        "servers": found.servers,
        **{name: getattr(options, name) for name in _SIZING},
        "trials": [dataclasses.asdict(trial) for trial in found.trials],
        "poisson_servers": found.poisson_servers,
        "reason": found.reason,
        "cautions": found.cautions,
        "diagnosis": {
            **{name: getattr(diagnosis, name) for name in verdicts.split()},
            "dispersion": [{"window": w, "ratio": r} for w, r in diagnosis.dispersion.items()],
        },
        "log": {
            "requests": len(trace),
            "span": trace.span,
            **{name: rate if math.isfinite(rate) else None for name, rate in rates.items()},
            "notes": trace.notes,
        },
    }


def _with_flags(message: str) -> str:
    """Rewrite the Python arguments that a message suggests as this command's options."""
    for python, flag in {
        "dayfirst=True": "--day-first",
        "dayfirst=False": "--month-first",
        "skip_bad_rows=True": "--skip-bad-rows",
        "trace.spread()": "--spread",
    }.items():
        message = message.replace(python, flag)
    names = "|".join(_READING + _SIZING)
    message = re.sub(rf"(?<![\w.'-])({names})=", lambda m: f"--{m[1]} ", message)
    message = re.sub(rf"^({names}) must", r"--\1 must", message)
    return re.sub(r"--\w+", lambda m: m[0].replace("_", "-"), message).replace(" ...", "")


def _duration(text: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(\D*?)\s*", text.lower())
    if not found or found[2] not in ("", *_PER_SECOND):
        raise argparse.ArgumentTypeError(f"give a time such as 250ms or 1.5s, not {text!r}")
    return float(found[1]) / _PER_SECOND[found[2] or "s"]


def _number(text: str, advice: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{advice}, not {text!r}") from None


def _percentile(text: str) -> float:
    return _number(text.lower().removeprefix("p").removesuffix("%"), "give a number such as 99")


def _growth(text: str) -> float:
    number = _number(text.removesuffix("%"), "give a share such as 10%")
    if text.endswith("%"):
        return number / 100
    if number >= 1:
        raise argparse.ArgumentTypeError(f"{text} could mean several things; write it like 10%")
    return number


def _weighted(text: str) -> tuple[str, float]:
    name, sign, weight = text.rpartition("=")
    return (name, _number(weight, "a weight must be a number")) if sign else (text, 1.0)


def _condition(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"give COLUMN=VALUE, not {text!r}")
    return name, value


def _word(text: str) -> str:
    return text.lower().replace("-", "_")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qbounds", description="Size a pool of servers from a request log.")
    parser.add_argument("--version", action="version", version=f"qbounds {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="size")
    size = commands.add_parser(
        "size",
        help="diagnose a log, and find the fewest servers that meet a target",
        description="Diagnose a log, and replay it to find the fewest servers that meet a target.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage="qbounds size LOG --target TIME [options]",
        prog="qbounds size",
        allow_abbrev=False,
    )
    size.add_argument(
        "log", type=Path, metavar="LOG", help="CSV, TSV or JSON Lines; may be gzipped"
    )

    add = size.add_argument_group("the target").add_argument
    add("--target", type=_duration, required=True, metavar="TIME", help="250ms, or 2s, or just 2")
    add("--percentile", type=_percentile, metavar="P", help="such as 99; without it, the mean")
    times = ("response_time", "waiting_time")
    add("--measure", type=_word, choices=times, default=times[0], help="by default the first")
    add("--growth", type=_growth, default=0.0, metavar="SHARE", help="more traffic, such as 10%%")

    add = size.add_argument_group("the pool").add_argument
    add("--slots", type=int, default=1, metavar="N", help="requests that a server runs at once (1)")
    add("--routing", type=_word, choices=_RULES, default=_RULES[0], help="by default the first")
    add("--choices", type=int, metavar="D", help="queues that power_of_d compares (2)")
    add("--runs", type=int, default=5, metavar="N", help="replays that a size must pass (5)")
    add("--seed", type=int, default=0, metavar="N", help="for the random ties (0)")

    add = size.add_argument_group("the log (JMeter's and k6's need none of these)").add_argument
    add("--arrival", metavar="COLUMN", help="the time stamps")
    add(
        "--service",
        type=_weighted,
        action="append",
        metavar="COLUMN[=WEIGHT]",
        help="the durations; repeat it for a weighted sum",
    )
    add("--service-unit", metavar="UNIT", help="ns, us, ms, s, min, h or days")
    add("--arrival-unit", metavar="UNIT", help="the same, for stamps that are plain numbers")
    add("--date", metavar="COLUMN", help="the dates, if the stamps hold only the time of day")
    add("--stamp", choices=("start", "end"), help="which end of a request is stamped (start)")
    add("--where", type=_condition, action="append", metavar="COLUMN=VALUE", help="keep these rows")
    add("--spread", action="store_true", help="spread out requests that share a coarse stamp")
    add("--skip-bad-rows", action="store_true", help="leave out and count rows that are unreadable")

    add = size.add_argument_group("only if the log is ambiguous").add_argument
    add(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 February"
    )
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="it is 2 January")
    add("--time-format", metavar="FORMAT", help="as for strptime, such as '%%Y%%m%%d %%H%%M%%S'")
    add("--timezone", metavar="ZONE", help="of stamps with no offset, such as Europe/Berlin")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")

    add = size.add_argument_group("output").add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the evidence: .png, .svg, .pdf or .jpg")
    add("--json", action="store_true", help="print the result as JSON, with times in seconds")
    return parser
