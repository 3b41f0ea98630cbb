"""A short way to name a system in a test."""

import qbounds as qb


def queue(servers, load, clock=1.0, **shapes):
    rate = servers * load * clock
    return qb.ShortestQueue(servers=servers, arrival_rate=rate, service_rate=clock, **shapes)


def cluster(rates, load, **options):
    return qb.ExpectedDelay(service_rates=rates, arrival_rate=load * sum(rates), **options)
