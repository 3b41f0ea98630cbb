"""A replay with plain lists and exact fractions. It shares no code with the package."""

from collections import Counter
from fractions import Fraction


def start_time(present, slots, now):
    """A job starts once fewer than ``slots`` of those before it at its server remain."""
    return now if len(present) < slots else sorted(present)[-slots]


def possible_waits(arrivals, services, servers, slots, routing):
    """Return the probability of each tuple of waits, over every way that the draws can fall."""
    if routing == "shared":
        servers, slots = 1, servers * slots
    futures = Counter({(((),) * servers, ()): Fraction(1)})
    for job, (now, service) in enumerate(zip(arrivals, services, strict=True)):
        following = Counter()
        for (pool, waits), chance in futures.items():
            pool = [tuple(end for end in ends if end > now) for ends in pool]
            for server, share in choices(list(map(len, pool)), routing, job).items():
                start = start_time(pool[server], slots, now)
                after = [*pool[:server], (*pool[server], start + service), *pool[server + 1 :]]
                following[tuple(after), (*waits, start - now)] += chance * share
        futures = following
    law = Counter()
    for (_, waits), chance in futures.items():
        law[waits] += chance
    return law


def choices(lengths, routing, job):
    everyone = range(len(lengths))
    if routing in ("round_robin", "shared") or len(lengths) == 1:
        samples = [[job % len(lengths)]]
    elif routing == "bernoulli":
        samples = [[i] for i in everyone]
    elif routing == "power_of_d":
        samples = [[i, j] for i in everyone for j in everyone if i < j]
    else:
        samples = [everyone]
    shares = Counter()
    for sample in samples:
        shortest = [i for i in sample if lengths[i] == min(lengths[j] for j in sample)]
        for i in shortest:
            shares[i] += Fraction(1, len(samples) * len(shortest))
    return shares
