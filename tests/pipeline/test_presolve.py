"""A condition that bars nothing changes nothing: the same labels, notes, backend and passes."""

import numpy as np
import pandas as pd
import pytest
from samples import blobs

from capclust import CapacitatedKMeans

N = 600
X = blobs([N // 2, N // 4, N // 4], apart=3)
X[0] = 500  # a stray row, of which a note speaks
ONES, NOBODY = np.ones(N), np.full(N, -1)

# For each condition: the estimator's arguments, and those of `fit`.
IDLE = {
    "an infinite radius": ({"max_distance": np.inf}, {}),
    "a wide radius": ({"max_distance": 1e6}, {}),
    "an infinite charge": ({"unserved_cost": np.inf}, {}),
    "no pins": ({}, {"pinned": NOBODY}),
    "only new rows": ({"move_cost": 5}, {"previous": NOBODY}),
    "one category": ({"tolerance": 0.1}, {"strata": np.full(N, "a")}),
    "a free demand": ({"size_max": [[130, np.inf]]}, {"demand": np.column_stack([ONES, 2 * ONES])}),
    "a complete graph": ({"connectivity": np.ones((N, N))}, {}),
}


@pytest.mark.parametrize("name", IDLE)
def test_an_idle_condition_changes_nothing_in_memory(name, monkeypatch):
    options, columns = IDLE[name]
    limits = {
        "tolerance": options.get("tolerance"),
        "size_max": 130 if "size_max" in options else None,
    }
    plain = CapacitatedKMeans(5, **limits).fit(X)
    monkeypatch.delattr("capclust._backends.general.GeneralBackend.attempt")
    idle = CapacitatedKMeans(5, **options).fit(X, **columns)
    assert np.array_equal(idle.labels_, plain.labels_)
    assert np.array_equal(idle.cluster_centers_, plain.cluster_centers_)
    assert idle.summary_["notes"] == plain.summary_["notes"] != []
    assert idle.inertia_ == pytest.approx(plain.inertia_, rel=1e-12)


@pytest.mark.parametrize(
    ("flags", "more_scans"),
    [
        ("--max-distance inf", 0),
        ("--max-distance 1e6", 0),
        ("--pinned nobody --previous nobody --move-cost 3", 1),
    ],
)
def test_an_idle_condition_changes_nothing_on_streamed_rows(flags, more_scans, table, fit, engine):
    source = table(X, nobody=NOBODY)
    usual = "--features", "x0,x1", "--k", 5, "--coreset-size", 40, "--engine", engine
    plain, idle = fit(source, *usual, output="plain"), fit(source, *usual, *flags.split())
    pd.testing.assert_frame_equal(idle.labels, plain.labels)
    assert idle.summary["notes"] == plain.summary["notes"] != []
    assert idle.summary["scans"] == plain.summary["scans"] + more_scans


def test_a_dropped_radius_still_holds_for_other_rows(tmp_path):
    model = CapacitatedKMeans(5, max_distance=1e4).fit(X)
    model.save(tmp_path)
    for one in (model, CapacitatedKMeans.load(tmp_path)):
        assert one.predict([[0, 0], [1e5, 0]]).clip(max=0).tolist() == [0, -1]
