"""From a real request log to a number of servers.

The other solvers are right about a model. These tools ask whether a log fits that model, and size a
pool from the log itself. Their answers are measurements on one log, and never bounds.

>>> log = Trace(arrivals=[0, 1, 2, 10], service_times=[3, 3, 3, 1])
>>> replay(log, servers=2, routing="shared").waiting_times
array([0., 0., 1., 0.])
"""

from qbounds.traces._bursts import BurstFit, fit_bursts
from qbounds.traces._diagnosis import Diagnosis, diagnose
from qbounds.traces._reading import read
from qbounds.traces._replay import Replay, replay
from qbounds.traces._sizing import Sizing, Trial, fewest_servers
from qbounds.traces._trace import Trace

__all__ = [
    "BurstFit",
    "Diagnosis",
    "Replay",
    "Sizing",
    "Trace",
    "Trial",
    "diagnose",
    "fewest_servers",
    "fit_bursts",
    "read",
    "replay",
]
