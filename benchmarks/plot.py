"""Draws the pictures of docs/: the times that `benchmarks.peers` last measured, and the maps."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

from benchmarks import datasets
from benchmarks.harness import arguments
from capclust import CapacitatedKMeans


def draw_times(work: Path, target: Path) -> None:
    contests = [json.loads(path.read_text()) for path in sorted(work.glob("contest-*.json"))]
    heights = [len(contest["rows"]) for contest in contests]
    figure, axes = plt.subplots(
        len(contests),
        sharex=True,
        figsize=(8, 0.52 * sum(heights) + 0.6),
        height_ratios=heights,
        layout="constrained",
        squeeze=False,
    )
    for ax, contest in zip(axes[:, 0], contests, strict=True):
        rows = contest["rows"][::-1]
        colours = ["#1f6fb4" if "capclust" in row["who"] else "#b8bcc2" for row in rows]
        bars = ax.barh(
            [row["who"] for row in rows], [row["seconds"] for row in rows], color=colours
        )
        notes = [
            f", largest cluster {row['largest / limit']:.1f} × the limit"
            if (row["largest / limit"] or 1) > 1
            else ""
            for row in rows
        ]
        times = [float(f"{row['seconds']:.3g}") for row in rows]
        ax.bar_label(
            bars,
            [f"{seconds:,g} s{note}" for seconds, note in zip(times, notes, strict=True)],
            padding=3,
            fontsize=8,
        )
        ax.set_title(contest["title"], loc="left", fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xscale="log", xlim=(0.03, 200_000), xlabel="seconds")
    figure.savefig(target, dpi=110)


def draw_map(target: Path) -> None:
    figure, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
    CapacitatedKMeans(50, metric="haversine").fit(datasets.cities()).plot(ax)
    ax.set(title="")
    ax.set_axis_off()
    figure.savefig(target, dpi=100)


def draw_shards(target: Path) -> None:
    x = np.random.default_rng(0).lognormal(0, 0.6, (60_000, 2))
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    models = {"k-means": KMeans(6, random_state=0), "capclust": CapacitatedKMeans(6)}
    for ax, (name, model) in zip(axes, models.items(), strict=True):
        labels = model.fit(x).labels_
        sizes = np.bincount(labels)
        ax.scatter(*x.T, c=labels, s=1, cmap="tab10", vmax=9, linewidths=0)
        title = f"{name}: smallest {sizes.min():,}, largest {sizes.max():,}"
        ax.set(title=title, xlim=(0, 5), ylim=(0, 5), xticks=[], yticks=[])
    figure.savefig(target, dpi=90)


def draw_germany(work: Path, target: Path) -> None:
    subprocess.run(
        [sys.executable, "jobs/demo_input.py", work / "germany.parquet", "DE"], check=True
    )
    places = pd.read_parquet(work / "germany.parquet")
    model = CapacitatedKMeans(10, tolerance=0.02, metric="haversine", medoids=True, power=1)
    figure, ax = plt.subplots(figsize=(4.2, 5.2), layout="constrained")
    model.fit(places[["lat", "lon"]], demand=places.population).plot(ax)
    ax.set(title="")
    ax.set_axis_off()
    figure.savefig(target, dpi=90)


if __name__ == "__main__":
    args = arguments(
        __doc__, to={"type": Path, "help": "folder for the pictures (default: --work)"}
    )
    draw_times(args.work, (args.to or args.work) / "peers.png")
    draw_map((args.to or args.work) / "territories.png")
    draw_shards((args.to or args.work) / "shards.png")
    draw_germany(args.work, (args.to or args.work) / "germany.png")
