"""Many nights in a row, judged by the written labels alone."""

import os

import numpy as np
import pandas as pd
import pytest
from nights import change_table, count_moves, make_rows, read_labels, read_summary, save

from capclust.cli import main

# Nine nights have each move cost once. `make test-slow` runs enough for k to rise and fall.
NIGHTS = {"local": 9, "spark": 3}
LEAST, MOST = 500, 1000


@pytest.mark.scalable
def test_limits_and_moves_hold_on_every_night(run, tmp_path, engine, capsys):
    rng, result, on = np.random.default_rng(0), tmp_path / "result", ("--engine", engine)
    table, next_id, counts = make_rows(rng, 2400), 2400, []
    limits = "--demand", "kg", "--min-size", LEAST, "--max-size", MOST, "--coreset-size", 800
    source = save(table, tmp_path / "first.parquet")
    run("fit", source, "--features", "x,y", "--id", "id", *limits, "--output", result, *on)

    for night in range(int(os.environ.get("CAPCLUST_TEST_NIGHTS", NIGHTS[engine]))):
        before, status = read_labels(result), 2
        if night % 3 < 2:
            new = make_rows(rng, 60, next_id, night / 30)
            table = pd.concat([table, new], ignore_index=True)
            output = result if night % 2 else tmp_path / f"night {night}"
            add = [
                "add",
                result,
                save(new, tmp_path / "new.parquet"),
                "--output",
                output,
                "--overwrite",
                *on,
            ]
            if (status := main(list(map(str, add)))) == 0:
                assert "already" in run(*add) or output != result
                result = output
            else:
                assert "room" in capsys.readouterr().err
                assert (
                    MOST * before.cluster.nunique() - table.kg.sum() < 5 * before.cluster.nunique()
                )
        else:
            table = change_table(rng, table, next_id, night)
        if status:
            cost = ["--move-cost", [0, 0.05, 5][night // 3 % 3]] * (night > 2)
            source = save(table, tmp_path / "table.parquet")
            run("fit", source, "--from", result, "--output", result, "--overwrite", *cost, *on)
        next_id += 1000

        labels, summary = read_labels(result), read_summary(result)
        sizes = labels.groupby("cluster").kg.sum()
        assert sorted(labels.id) == sorted(table.id) and labels.cluster.notna().all()
        assert sizes.between(LEAST, MOST).all() and sizes.tolist() == summary["sizes"]
        assert summary["moved_rows"] == count_moves(before, labels) and summary["rows"] == len(
            table
        )
        centers = np.array(summary["centers"])[labels.cluster]
        assert np.isclose(
            np.square(labels[["x", "y"]] - centers).to_numpy().sum(), summary["travel_cost"]
        )
        assert (result / "_SUCCESS").exists() and (result / "labels/_SUCCESS").exists()
        counts.append((summary["k"], bool(summary["added"])))
    changes = np.diff([k for k, _ in counts])
    assert {is_added for _, is_added in counts} == {True, False}
    assert len(counts) < 30 or (changes.max() > 0 > changes.min())
