"""The result for a system with several classes of job."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True, kw_only=True, repr=False)
class ClassMeans:
    """Long-run means, with an entry for each class of job.

    Attributes
    ----------
    response_time
        Mean time from arrival to departure.
    jobs
        Mean number in the system.
    method
        How they were found, and whether they are exact.

    Examples
    --------
    >>> from qbounds.multiserver.priority import preemptive
    >>> found = preemptive(servers=1, arrival_rates=(0.25, 0.25), service_rates=(1, 1))
    >>> [round(jobs, 4) for jobs in found.jobs]
    [0.3333, 0.6667]
    """

    response_time: tuple[float, ...]
    jobs: tuple[float, ...]
    method: str

    @classmethod
    def _of_jobs(cls, jobs: Iterable[float], arrival_rates: Iterable[float], method: str) -> Self:
        counts = tuple(map(float, jobs))
        times = tuple(n / rate for n, rate in zip(counts, arrival_rates, strict=True))
        return cls(response_time=times, jobs=counts, method=method)

    def __repr__(self) -> str:
        times = ", ".join(f"{time:.6g}" for time in self.response_time)
        return f"ClassMeans(response_time=({times}), {self.method})"
