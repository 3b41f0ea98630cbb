import dataclasses
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import qbounds as qb

PLAIN = {"servers": 8, "arrival_rate": 6.5, "service_rate": 1.0}


def test_a_model_is_frozen_picklable_and_made_of_plain_numbers():
    queue = qb.ShortestQueue(servers=8.0, arrival_rate=Fraction(13, 2), service_rate=np.float32(1))
    assert repr(queue) == "ShortestQueue(servers=8, arrival_rate=6.5, service_rate=1.0)"
    assert pickle.loads(pickle.dumps(queue)) == qb.ShortestQueue(**PLAIN)
    with pytest.raises(dataclasses.FrozenInstanceError):
        queue.servers = 9


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "8", True, None, [8]])
def test_a_bad_argument_is_named_with_its_value(name, value):
    with pytest.raises(qb.ModelError) as raised:
        qb.ShortestQueue(**PLAIN | {name: value})
    assert str(raised.value).startswith(name) and str(raised.value).endswith(repr(value))


@pytest.mark.parametrize(
    ("arrival_rate", "service_rate", "load"), [(3, 2, "1.5"), (1, 1, "1"), (0.3, 0.1 + 0.2, "1")]
)
def test_overload_is_refused_with_the_load(arrival_rate, service_rate, load):
    with pytest.raises(qb.UnstableError, match=f"the load is {load},"):
        qb.ShortestQueue(servers=1, arrival_rate=arrival_rate, service_rate=service_rate)


def test_transitions_skip_idle_servers_and_check_the_state():
    queue = qb.ShortestQueue(servers=3, arrival_rate=2, service_rate=5)
    assert queue.transitions((0, 2, 2)) == [((1, 2, 2), 2), ((0, 1, 2), 5), ((0, 1, 2), 5)]
    with pytest.raises(qb.ModelError, match="3 queue lengths"):
        queue.transitions((1, 2))
