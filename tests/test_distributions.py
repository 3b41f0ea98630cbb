import pickle

import numpy as np
import pytest
from scipy import stats

import qbounds as qb


def mixture(probabilities, rates):
    mean = np.dot(probabilities, np.reciprocal(rates))
    return lambda x: 1 - np.exp(-np.outer(x * mean, rates)) @ probabilities


# Each shape with its variance, worked out by hand, and its distribution function from SciPy.
SHAPES = [
    (qb.Exponential(), 1, stats.expon.cdf),
    (qb.Uniform(), 1 / 3, stats.uniform(0, 2).cdf),
    (qb.Uniform(spread=0.5), 1 / 12, stats.uniform(0.5, 1).cdf),
    (qb.Erlang(5), 0.2, stats.erlang(5, scale=0.2).cdf),
    (qb.Lognormal(scv=np.e - 1), np.e - 1, stats.lognorm(1, scale=np.exp(-0.5)).cdf),
    (qb.Hyperexponential(scv=17 / 8), 17 / 8, mixture([0.2, 0.8], [0.2, 0.8])),
    (
        qb.Hyperexponential(probabilities=[0.5, 0.25, 0.25], rates=[1, 0.5, 0.25]),
        1.75,
        mixture([0.5, 0.25, 0.25], [1, 0.5, 0.25]),
    ),
]


@pytest.mark.parametrize(("shape", "scv", "cdf"), SHAPES)
def test_a_shape_draws_from_its_distribution(shape, scv, cdf):
    assert shape.scv == pytest.approx(scv)
    assert stats.kstest(shape.sample(np.random.default_rng(1), 50_000), cdf).pvalue > 0.001
    assert pickle.loads(pickle.dumps(shape)) == shape


def test_empirical_rescales_and_keeps_its_own_copy():
    measured = np.array([10.0, 10, 40])
    shape = qb.Empirical(measured)
    assert measured.tolist() == [10, 10, 40]
    measured[:] = 0
    drawn = shape.sample(np.random.default_rng(1), 30_000)
    assert set(drawn) == {0.5, 2} and drawn.mean() == pytest.approx(1, abs=0.02)
    assert (shape.measured_mean, shape.scv) == (20, 0.5)
    assert {shape} == {qb.Empirical([40, 10, 10])}


def test_the_exponential_is_recognised_under_other_names():
    assert qb.Erlang(1).is_exponential and qb.Hyperexponential(scv=1).is_exponential
    assert not qb.Lognormal(scv=1).is_exponential and not qb.Erlang(2).is_exponential


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qb.Erlang(2.5), "stages .* not 2.5"),
        (lambda: qb.Uniform(spread=2), "spread .* not 2"),
        (lambda: qb.Lognormal(scv=-1), "scv .* not -1"),
        (lambda: qb.Hyperexponential(scv=0.5), "scv .* not 0.5"),
        (lambda: qb.Hyperexponential(), "either scv"),
        (lambda: qb.Hyperexponential(scv=2, rates=[1]), "either scv"),
        (lambda: qb.Hyperexponential(probabilities=[0.5, 0.4], rates=[1, 2]), "sum to 1"),
        (lambda: qb.Hyperexponential(probabilities=[0.5, 0.5], rates=[1]), "2 positive numbers"),
        (lambda: qb.Empirical([]), "times must be a list"),
        (lambda: qb.Empirical(["1", "2"]), "times must be a list"),
        (lambda: qb.Empirical([1, np.nan]), r"times\[1\] .* not nan"),
        (lambda: qb.Empirical([1, 2, -3]), r"times\[2\] .* not -3"),
        (lambda: qb.Empirical([0, 0]), "the mean of times"),
        (
            lambda: qb.ShortestQueue(servers=1, arrival_rate=1, service_rate=2, service=qb.Erlang),
            "service must be a Distribution",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(qb.ModelError, match=message):
        make()
