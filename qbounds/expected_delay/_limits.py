"""What a state budget allows for a cluster, and what to say when the rates' period is the cause."""

import reprlib

from qbounds.expected_delay.model import ExpectedDelay

_STATES_A_RUNG = 20  # a rung takes at least as long to solve as this many states
_PLAIN_SERVERS = 16  # a state's row of ranks outweighs its other data from this width on
_MOST_RANKS = 2**30  # ranks are 32-bit


def most_states(cluster: ExpectedDelay, max_states: int) -> int:
    """Return the budget, cut in proportion if there are so many servers that a state is large."""
    return min(max_states * _PLAIN_SERVERS // max(cluster.servers, _PLAIN_SERVERS), _MOST_RANKS)


def most_rungs(cluster: ExpectedDelay, max_states: int) -> int:
    budget = most_states(cluster, max_states)
    return max(budget // _STATES_A_RUNG, min(budget, 2000))


def fits_period(cluster: ExpectedDelay, max_states: int) -> bool:
    """Whether there is room for the gates of the boundary and of one repeating level."""
    rungs = (most_rungs(cluster, max_states) - 1) // 2
    return cluster.servers <= rungs and cluster._period_within(rungs)


def period_advice(cluster: ExpectedDelay, max_states: int) -> str:
    """Return sentences to add to a message, if rounding the rates would save much work."""
    shorter = min(40 * cluster.servers, (most_rungs(cluster, max_states) - 1) // 2)
    if shorter < cluster.servers or cluster._period_within(shorter):
        return ""
    if fits_period(cluster, max_states):
        shorter = max(min(shorter, cluster.period // 4), cluster.servers)
    rounded = cluster.rounded(shorter)
    pairs = zip(rounded.service_rates, cluster.service_rates, strict=True)
    change = max(abs(new / old - 1) for new, old in pairs)
    period = f"{cluster.period:,}" if cluster._period_within(10**12) else "over 1e12"
    return (
        f". The rates' common period, {period} jobs, is too long for that budget. The cluster's "
        f".rounded({rounded.period}) has rates in the ratio {reprlib.repr(rounded.weights)}: that "
        f"keeps the load, changes no rate by more than {change * 105:.2g}%, and may make new "
        "ties. Its bounds hold for the rounded rates only."
    )
