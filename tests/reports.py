"""Reading report.html as a person sees it, with none of capclust's code."""

import html
import json
import re

import numpy as np
from scipy.spatial import cKDTree


def page_of(folder):
    return (folder / "report.html").read_text("utf-8")


def text_of(page):
    bare = re.sub(r"<[^>]*>", " ", re.sub(r"<(style|script)\b.*?</\1>", "", page, flags=re.S))
    return " ".join(html.unescape(bare).split())


def statuses_of(page):
    """The last cell of each cluster's line in the table."""
    lines = re.findall(r'<tr data-cluster="(\d+)".*?<td>([^<]*)\n(?=<tr|</table)', page, re.S)
    return {int(cluster): html.unescape(status) for cluster, status in lines}


def count_wrong_dots(page, xy, labels):
    """Returns the dots that no row with their cluster lies under, and all dots.

    `xy` has the rows' two features as the map shows them, and −1 is the label of an unserved row.
    """
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    low, high = (np.array([axis[end] for axis in data["axes"]]) for end in ("low", "high"))
    places = (xy - low) / (high - low) * [data["width"], data["height"]]
    wrong = dots = 0
    for cluster, flat in enumerate([data["unserved"], *data["dots"]], -1):
        apart = cKDTree(places[labels == cluster]).query(np.reshape(flat, (-1, 2)))[0]
        wrong, dots = wrong + int((apart > 1.5).sum()), dots + len(apart)
    return wrong, dots
