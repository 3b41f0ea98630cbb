"""A short way to name a system in a test."""

from hypothesis import strategies as st

import qbounds as qb


def queue(servers, load, clock=1.0, **shapes):
    rate = servers * load * clock
    return qb.ShortestQueue(servers=servers, arrival_rate=rate, service_rate=clock, **shapes)


def cluster(rates, load, **options):
    return qb.ExpectedDelay(service_rates=rates, arrival_rate=load * sum(rates), **options)


def scaler(arrival_rate, setup_rate, forward, reverse, service_rate=1):
    return qb.Hysteresis(
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        setup_rate=setup_rate,
        forward=forward,
        reverse=reverse,
    )


@st.composite
def thresholds(draw, most=4):
    """Draw (forward, reverse), interleaved in any valid way."""
    forward, reverse = [1], [0]
    for _ in range(draw(st.integers(0, most - 1))):
        reverse.append(reverse[-1] + draw(st.integers(1, 5)))
        forward.append(max(forward[-1], reverse[-1]) + draw(st.integers(1, 5)))
    return tuple(forward[1:]), tuple(reverse[1:])
