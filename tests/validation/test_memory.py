"""An observable that remembers is refused by every study. One that only caches or counts is not."""

import functools
import itertools

import numpy as np
import pytest

import ensemble

BODY = ensemble.RigidBody(noise=0.5)
STUDIES = [
    lambda f: ensemble.Trajectories(BODY, observables={"f": f}),
    lambda f: ensemble.Convergence(BODY, 0.25, [4, 5, 6], 8, 100, observables={"f": f}),
    lambda f: ensemble.Expectation(BODY, t_end=0.5, tolerance=0.1, observables={"f": f}),
    lambda f: ensemble.Sweep(ensemble.Trajectories(BODY), {"observables": {"one": {"f": f}}}),
]


class Ever:
    def __init__(self, level=-0.3):
        self.level, self.seen = level, None

    def __call__(self, x):
        now = x[:, 1] < self.level
        self.seen = now | self.seen if self.seen is not None and len(self.seen) == len(x) else now
        return self.seen


def change(x, last):
    before, last[len(x)] = last.get(len(x), x), x
    return (x - before)[:, 0]


def from_the_first():
    first = None

    def distance(x):
        nonlocal first
        first = x[0] if first is None else first
        return np.linalg.norm(x - first, axis=1)

    return distance


def largest_so_far():
    class Largest:
        value = -np.inf

        def __call__(self, x):
            Largest.value = max(Largest.value, x[:, 0].max())
            return np.full(len(x), Largest.value)

    return Largest()


def clock():
    calls = itertools.count()
    return lambda x: x[:, 0] * np.cos(0.01 * next(calls))


def cached_by_length():
    cache = {}
    return lambda x: cache.setdefault(len(x), x[:, 0])


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    "make",
    [
        Ever,
        lambda: Ever().__call__,
        lambda: Ever(BODY.probes[:, 1].min() - 1e-3),
        lambda: functools.partial(change, last={}),
        from_the_first,
        largest_so_far,
        clock,
        cached_by_length,
    ],
)
def test_memory_is_refused(study, make):
    with pytest.raises(ensemble.InputError, match=r"observable 'f' .* must not remember its earlier calls"):
        study(make())


class Harmless:
    def __init__(self):
        self.calls, self.cache, self.weights, self.room = 0, {}, None, np.empty(0)

    def __call__(self, x):
        self.calls += 1
        if self.weights is None:
            self.weights = np.arange(x.shape[1])
        if len(self.room) != len(x):
            self.room = np.empty(len(x))
        self.room[:] = self.cache.setdefault(x.tobytes(), x @ self.weights)
        return self.room


@functools.cache
def ones(count):
    return np.ones(count)


def only_on_the_orbit(x):
    assert np.abs(x).max() < 1.1 * np.linalg.norm(BODY.initial)
    return x[:, 0] * ones(len(x))


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("function", [Harmless(), only_on_the_orbit, lambda x: np.arccos(x[:, 2].clip(-1, 1))])
def test_caches_and_counters_are_allowed(study, function):
    assert study(function).refreshed() == study(function)
