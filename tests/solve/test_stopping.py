"""A solve can be watched, limited in time, and interrupted."""

import logging
import signal
import threading

import numpy as np
import pytest

from capclust import CapacitatedKMeans, InputError, assign
from capclust._pipeline import solve
from capclust._solve.centers import lloyd
from capclust._support import progress
from capclust._support.watch import get_watch

X = np.random.default_rng(0).lognormal(size=(3000, 2))
DEMAND = np.random.default_rng(1).integers(1, 9, 3000)


@pytest.mark.parametrize("demand", [None, DEMAND])
@pytest.mark.parametrize("medoids", [False, True])
def test_with_no_time_at_all_the_limits_still_hold(demand, medoids):
    model = CapacitatedKMeans(300, tolerance=0.1, medoids=medoids, effort="high", time_limit=0)
    summary = model.fit(X, demand=demand).summary_
    sizes = np.bincount(model.labels_, demand)
    assert summary["min_sizes"][0] <= sizes.min() <= sizes.max() <= summary["max_sizes"][0]
    assert "time limit" in summary["notes"][0]


@pytest.mark.parametrize(
    ("settings", "demand"),
    [
        ({"max_distance": 1.5}, None),
        ({"size_max": 20}, 4.0 + DEMAND),
        ({"size_max": [[30, 30]]}, np.column_stack([DEMAND, DEMAND[::-1]])),
        ({"size_min": 20}, 4.0 + DEMAND),
    ],
    ids=["radius", "maximum", "two demands", "minimum"],
)
def test_with_no_time_a_search_over_k_finds_a_valid_result_in_few_attempts(
    settings, demand, caplog
):
    x, demand = X[:600], None if demand is None else demand[:600]
    with caplog.at_level(logging.INFO, "capclust"):
        model = CapacitatedKMeans(None, time_limit=0, **settings).fit(x, demand=demand)
    assert sum("trying another number" in message for message in caplog.messages) <= 5
    distances = np.linalg.norm(x - model.cluster_centers_[model.labels_], axis=1)
    assert distances.max() <= settings.get("max_distance", np.inf)
    for column in [] if demand is None else demand.reshape(600, -1).T:
        sizes = np.bincount(model.labels_, column)
        assert settings.get("size_min", 0) <= sizes.min()
        assert sizes.max() <= np.max(settings.get("size_max", np.inf))


def test_a_limit_that_is_not_reached_changes_nothing():
    free, limited = (CapacitatedKMeans(5, time_limit=limit).fit(X) for limit in (None, 1e6))
    assert (free.labels_ == limited.labels_).all() and not limited.summary_["notes"]


def test_every_door_takes_a_time_limit(table, fit):
    result = fit(table(X), "--k", 6, "--coreset-size", 300, "--time-limit", 0)
    assert result.summary["sizes"] == [500] * 6 and "time limit" in result.log
    assert np.bincount(assign(X, X[:3], time_limit=0).labels).tolist() == [1000] * 3
    with pytest.raises(InputError, match="time limit"):
        CapacitatedKMeans(time_limit=-1).fit(X)


def test_an_interrupt_ends_the_work_on_every_thread(monkeypatch):
    solve, calls, before = lloyd.solve_assignment, [], set(threading.enumerate())
    once = threading.Lock()

    def interrupting(*args):
        calls.append(None)
        if len(calls) > 20 and once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        return solve(*args)

    monkeypatch.setattr(lloyd, "solve_assignment", interrupting)
    with pytest.raises(KeyboardInterrupt):
        CapacitatedKMeans(100, effort="high").fit(X)
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert len(calls) < 1000  # the whole search makes many thousands


def test_a_long_solve_logs_how_far_it_is(monkeypatch, caplog):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.001)
    with caplog.at_level(logging.INFO, "capclust"):
        CapacitatedKMeans(20).fit(X)
    assert any(" starts on " in message for message in caplog.messages)


def test_all_steps_of_a_solve_share_one_deadline(monkeypatch):
    deadlines, search = [], solve.search

    def record(backend):
        deadlines.append(get_watch().deadline)
        return search(backend)

    monkeypatch.setattr(solve, "search", record)
    CapacitatedKMeans(levels=[2, 6], tolerance=0.05, time_limit=1e6).fit(X[:101])
    assert len(deadlines) > 1 and len(set(deadlines)) == 1 and deadlines[0] < np.inf
