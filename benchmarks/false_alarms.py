"""Count how often `diagnose` rejects a log that really is Poisson with exponential service.

The last column is for logs whose rate is 20% above or below its mean, in spells of 200 requests.
"""

import numpy as np
from timing import print_rows, wants_limits

from qbounds import traces

VERDICTS = ("poisson", "steady", "exponential", "independent")
# The requests, the step of the clock in mean gaps, and the number of logs.
CASES = [(100, 0, 2000), (1000, 0, 2000), (10_000, 0, 2000), (10_000, 20, 2000)]
LIMITS = [(100_000, 0, 1000), (1_000_000, 0, 200)]


def diagnosis(requests: int, step: float, swing: float, seed: int) -> traces.Diagnosis:
    rng = np.random.default_rng(seed)
    rates = np.repeat(1 + swing * rng.choice([-1, 1], requests // 200 + 1), 200)[:requests]
    arrivals = rng.exponential(1 / rates).cumsum()
    if step:
        arrivals = step * np.floor(arrivals / step)
    return traces.diagnose(traces.Trace(arrivals, rng.exponential(size=requests)))


def row(requests: int, step: float, logs: int) -> list[str]:
    wrong = []
    for seed in range(logs):
        found = diagnosis(requests, step, 0, seed)
        wrong.append(
            [*(not getattr(found, name) for name in VERDICTS), "bound" not in found.trusted]
        )
    caught = np.mean([not diagnosis(requests, step, 0.2, seed).poisson for seed in range(200)])
    shares = (f"{share:.1%}" for share in np.mean(wrong, axis=0))
    clock = f"{step} gaps" if step else "exact"
    return [f"{requests:,}", clock, f"{logs:,}", *shares, f"{caught:.0%}"]


if __name__ == "__main__":
    cases = CASES + (LIMITS if wants_limits(__doc__) else [])
    heads = ["requests", "clock", "logs", *(f"not {name}" for name in VERDICTS), "any", "caught"]
    print_rows(heads, (row(*case) for case in cases))
