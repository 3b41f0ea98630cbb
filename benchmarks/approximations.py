"""Map the error of every approximation, and find the worst that comes with no warning."""

import argparse
import importlib
import os
import pkgutil

import error_maps
from timing import print_rows
from worst_case import Approximation, Outcome, search, worst_first

HEADS = ["approximation", "no warning where", "against", "cases", "warned"]
HEADS += ["worst with no warning", "worst with one"]


def _worst(outcomes: list[Outcome], with_system: bool) -> str:
    if not outcomes:
        return ""
    worst = outcomes[0]
    size = f"{worst.error:+.1%}" if abs(worst.error) < 10 else f"{worst.error + 1:.2g} times"
    return f"{size}: {worst.system}" if with_system else size


def row(approximation: Approximation, share: float, seed: int, with_system: bool) -> list[str]:
    outcomes = search(approximation, max(round(share * approximation.cases), 5), seed)
    warned = worst_first(outcomes, warned=True)
    return [
        approximation.name,
        approximation.region,
        approximation.against,
        f"{len(outcomes):,}",
        f"{len(warned):,}",
        _worst(worst_first(outcomes, warned=False), with_system),
        _worst(warned, with_system=False),
    ]


if __name__ == "__main__":
    os.environ["QBOUNDS_PROGRESS"] = "0"
    modules = pkgutil.iter_modules(error_maps.__path__)
    families = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", action="store_true", help="try every case, and not a tenth")
    parser.add_argument("--family", choices=families, help="map only these approximations")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--systems", action="store_true", help="say where each worst case is")
    options = parser.parse_args()
    chosen = [options.family] if options.family else families
    maps = (each for name in chosen for each in importlib.import_module(f"error_maps.{name}").MAPS)
    share = 1 if options.limits else 0.1
    print_rows(HEADS, (row(each, share, options.seed, options.systems) for each in maps))
