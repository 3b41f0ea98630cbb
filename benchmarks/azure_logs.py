"""Size two public logs of a language-model service by each method, and replay each answer.

The logs are AzureLLMInferenceTrace_code.csv and AzureLLMInferenceTrace_conv.csv, from the data
folder of github.com/Azure/AzurePublicDataset (CC BY 4.0; Patel et al., "Splitwise", ISCA 2024).
They have no durations. We assume 0.2 ms for each context token and 30 ms for each generated one.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path

import numpy as np
from timing import print_rows

import qbounds as qb
from qbounds import traces

TARGETS = {"code": 10, "conv": 25}  # seconds, for the 99th percentile
WEIGHTS = {"ContextTokens": 0.2, "GeneratedTokens": 30}
SEEDS = 25
STATES = 100_000  # for each bound on fitted bursts


def by_bounds(log: traces.Trace, target: float, bursts: qb.MarkovModulated) -> int | None:
    """Return the size that is proven fewest for those bursts and exponential service, if any."""
    try:
        found = qb.shortest_queue.fewest_servers(
            arrival_rate=log.arrival_rate,
            service_rate=log.service_rate,
            interarrival=bursts,
            target=target,
            percentile=99,
            max_states=STATES,
        )
    except qb.ModelError as refusal:
        print(f"The bounds give no size: {refusal}")
        return None
    if not found.proven:
        sys.exit(f"{STATES:,} states do not settle the size: {found}")
    return found.servers


def by_simulation(log: traces.Trace, target: float, gaps: qb.Empirical | qb.MarkovModulated) -> int:
    """Return the fewest servers for those gaps, and independent draws of the log's services."""
    service = qb.Empirical(log.service_times)
    servers = math.floor(log.offered_load) + 1
    while True:
        pool = qb.ShortestQueue(
            servers=servers,
            arrival_rate=log.arrival_rate,
            service_rate=log.service_rate,
            interarrival=gaps,
            service=service,
        )
        if qb.simulate(pool, customers=4 * 10**6, percentiles=99, seed=1).percentiles[99] <= target:
            return servers
        servers += 1


def replayed(log: traces.Trace, servers: int | None, routing: str) -> list[str]:
    if servers is None:
        return ["none", ""]
    runs = (traces.replay(log, servers, routing=routing, seed=seed) for seed in range(SEEDS))  # type: ignore[arg-type]
    values = [run.percentile(99) for run in runs]
    return [str(servers), " to ".join(dict.fromkeys(f"{f(values):.1f}" for f in (min, max)))]


def rows(name: str, file: Path) -> list[list[str]]:
    log = traces.read(file, arrival="TIMESTAMP", service=WEIGHTS, service_unit="ms")
    target = TARGETS[name]
    found = traces.fewest_servers(log, target, percentile=99)
    print(f"\n{file.name}\n{found.diagnosis}")
    shared = traces.fewest_servers(log, target, percentile=99, routing="shared")
    sampled = traces.fewest_servers(log, target, percentile=99, routing="power_of_d")
    gaps = qb.Empirical(np.diff(log.arrivals))
    methods = {
        "Poisson model": (found.poisson_servers, "shortest_queue"),
        "simulation, measured shapes": (by_simulation(log, target, gaps), "shortest_queue"),
    }
    for phases in (2, 3):
        fit = traces.fit_bursts(log, phases)
        if len(fit.rates) < phases:
            print(f"\n{phases} phases fit no better than {len(fit.rates)}.")
            break
        print(f"\n{fit}")
        sizes = {
            "proven": by_bounds(log, target, fit.shape),
            "simulated": by_simulation(log, target, fit.shape),
        }
        for how, servers in sizes.items():
            methods[f"{phases} fitted phases, {how}"] = (servers, "shortest_queue")
    methods |= {
        "replay": (found.servers, "shortest_queue"),
        "replay, one shared queue": (shared.servers, "shared"),
        "replay, two choices": (sampled.servers, "power_of_d"),
    }
    return [[f"{name}, {target} s", how, *replayed(log, *pool)] for how, pool in methods.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="where the two logs are")
    parser.add_argument("--limits", action="store_true", help="changes nothing here")
    folder = parser.parse_args().folder
    if folder is None:
        print("\nTo size the Azure logs, run: python3 run.py bench azure_logs --folder FOLDER")
        return
    warnings.simplefilter("ignore", qb.AccuracyWarning)  # the pools that are too small fall behind
    table = []
    for name in TARGETS:
        files = sorted(folder.glob(f"*_{name}.csv"))
        if len(files) != 1:
            sys.exit(f"{folder.resolve()} must have one file named *_{name}.csv, not {len(files)}")
        table += rows(name, files[0])
    print_rows(["log, target", "sized by", "servers", "99th percentile in replays (s)"], table)


if __name__ == "__main__":
    main()
