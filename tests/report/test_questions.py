"""The report answers a planner's questions. Its answers are checked against `labels/`."""

import io
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pyproj
import pytest
from PIL import Image
from scipy.spatial.distance import cdist

XY = "--features", "x0,x1", "--effort", "low"
HOSTILE = '</script><img src=x onerror="document.title=1">'


def read_table(page, key):
    rows = page.locator(f"#{key} tbody tr:visible")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.innerText.trim()))")


def look_up(page, query):
    page.fill("#find", query)
    page.press("#find", "Enter")
    names, values = (page.locator(f"#row {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


@pytest.fixture
def shops(table):
    rng = np.random.default_rng(0)
    names = [HOSTILE, *(f"Café {at}" for at in range(1, 300))]
    columns = {"id": range(1000, 1300), "shop": names, "secret": "not for the page"}
    return table(rng.random((300, 2)) ** 2 * 10, kg=rng.integers(1, 9, 300), **columns)


def test_a_row_is_found_and_explained(shops, fit, opened, engine):
    flags = "--k", 4, "--demand", "kg", "--max-size", 360, "--id", "id", "--name-by", "shop"
    result = fit(shops, *XY, *flags, "--engine", engine)
    page, labels = opened(result.folder), result.labels
    distances = cdist(labels[["x0", "x1"]], result.summary["centers"])
    nearest = distances.argmin(axis=1)
    for at in [*np.flatnonzero(nearest != labels.cluster)[-3:], 7]:
        row = labels.iloc[at]
        facts = look_up(page, str(row.id) if at % 2 else f"cafe {at}")
        assert (facts["id"], facts["kg"]) == (str(row.id), str(row.kg))
        assert facts["Cluster"] == f"cluster {row.cluster}"
        assert float(facts["Distance"]) == pytest.approx(distances[at, row.cluster], rel=1e-3)
        if nearest[at] == row.cluster:
            assert facts["Why"] == "It is with its nearest centre."
        else:
            assert facts["Why"] == f"Cluster {nearest[at]} is nearer, but has no room for it."
            assert labels.kg[labels.cluster == nearest[at]].sum() + row.kg > 360
    look_up(page, "1000")
    assert page.inner_text("#row h3") == HOSTILE and not page.locator("img").count()
    assert "not for the page" not in (result.folder / "report.html").read_text()
    assert page.evaluate("new Set(map.scene.data.radii).size") > 3


def test_a_page_that_holds_only_some_rows_says_so(shops, fit, opened, monkeypatch):
    monkeypatch.setattr("capclust._report.shown_rows.SHOWN_POINTS", 100)
    result = fit(shops, *XY, "--k", 2, "--max-size", 140, "--unserved-cost", 1e3, "--id", "id")
    page = opened(result.folder)
    assert re.search(r"holds \d\d+ of the 300 rows", page.inner_text("body"))
    left_out = result.labels.id[result.labels.cluster.isna()]
    assert sorted(int(row[0]) for row in read_table(page, "unserved")) == sorted(left_out)


def test_what_was_left_is_listed_and_drawn(shops, fit, opened, tmp_path):
    sites = pd.DataFrame({"name": list("ABCDE"), "x0": [1, 1, 6, 6, 30], "x1": [1, 6, 1, 6, 30]})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    flags = "--id", "id", "--sites", tmp_path / "sites.csv", "--unserved-cost", 500
    before = fit(shops, *XY, *flags, "--k", 4, "--max-size", 200)
    after = fit(shops, "--from", before.folder, "--k", 3, "--max-size", 95, output="after")
    page, now = opened(after.folder), after.labels.cluster_name.fillna("left out")
    moved = pd.DataFrame({"from": before.labels.cluster_name, "to": now}).query("`from` != to")
    flows = {(source, target): int(rows) for source, target, rows in read_table(page, "flows")}
    assert flows == moved.value_counts().to_dict()
    assert (
        len(read_table(page, "moved")) == len(moved) == page.evaluate("map.scene.data.moved.length")
    )
    assert len(read_table(page, "unserved")) == 15 == (now == "left out").sum()
    assert {row[0] for row in read_table(page, "sites")} == set(sites.name) - set(now)
    assert page.evaluate("map.scene.data.sites.length") == 2
    page.locator("#unserved tbody tr").first.press("Enter")
    assert "left out" in page.inner_text("#row")


def test_groups_and_levels_are_browsed(table, fit, opened):
    x = np.random.default_rng(0).random((240, 2))
    result = fit(
        table(x, depot=["north", "south", None] * 80), *XY, "--group-by", "depot", "--levels", "2,4"
    )
    page, labels = opened(result.folder), result.labels
    page.get_by_label("depot").select_option("south")
    south = labels[labels.depot == "south"]
    assert {int(row[0]) for row in read_table(page, "clusters")} == set(south.cluster)
    level = south.level_1.max()
    page.get_by_label("Level 1").select_option(str(level))
    wanted = set(labels.cluster[labels.level_1 == level])
    assert set(page.evaluate("[...map.scene.only]")) == wanted and len(wanted) == 2
    colours = np.array(page.evaluate("map.scene.data.colours"))
    assert len(set(colours[south.cluster])) == 4


def test_numbers_sort_as_numbers_and_hidden_rows_have_a_sign(table, fit, opened):
    limits = ",".join(map(str, range(5, 1205, 30)))
    x = np.random.default_rng(0).random((200, 2))
    page = opened(fit(table(x), *XY, "--max-size", limits).folder)
    page.locator("#clusters").get_by_role("button", name="Allowed").press("Enter")
    assert [int(row[0]) for row in read_table(page, "clusters")] == list(range(40))
    page.get_by_role("button", name="show all 40").click()
    page.wait_for_function("!document.querySelector('.sign:not([hidden])')")
    assert not page.get_by_text("Time per stage").is_visible()


def test_it_fits_a_phone_and_a4_and_follows_dark_mode(table, fit, opened, tmp_path):
    rng = np.random.default_rng(0)
    demands = {f"demand_{name}": rng.integers(1e6, 9e6, 200) for name in "abcd"}
    name = "W" * 70 + " end"
    pd.DataFrame({"name": [name, "b"], "x0": [0, 1], "x1": 0.5}).to_csv(
        tmp_path / "c.csv", index=False
    )
    flags = "--centers", tmp_path / "c.csv", "--demand", ",".join(demands), "--tolerance", 0.2
    page = opened(fit(table(rng.random((200, 2)), **demands), *XY, *flags).folder)
    overflow = "document.documentElement.scrollWidth - innerWidth"
    corner = "document.querySelector('canvas').getContext('2d').getImageData(0, 0, 1, 1).data[0]"
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.wait_for_function(f"{corner} < 50")
    assert page.evaluate(overflow) <= 0 and read_table(page, "clusters")[0][1] == name
    assert page.get_by_text("More columns are to the right").first.is_visible()

    page.click("#in")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(overflow) <= 0 and page.evaluate(corner) == 255
    assert page.evaluate("map.view.scale * map.scene.data.width <= map.view.size[0] * 1.001")
    assert page.pdf(prefer_css_page_size=True).startswith(b"%PDF")


@pytest.fixture
def tile_server():
    """Serves tiles whose colour tells their column and their row."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            _, x, y = map(int, re.findall(r"\d+", self.path))
            Image.new("RGB", (256, 256), (x % 8 * 30, y % 8 * 30, 200)).save(
                file := io.BytesIO(), "PNG"
            )
            self.send_response(200)
            self.end_headers()
            self.wfile.write(file.getvalue())

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests = []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:27700"])
def test_the_background_is_requested_on_demand_and_lies_in_place(
    table, fit, browser, tile_server, crs
):
    to_system = pyproj.Transformer.from_crs("EPSG:4326", crs)
    towns = np.array([[51.5085, -0.1257], [55.9521, -3.1965]])
    address = f"http://127.0.0.1:{tile_server.server_port}/{{z}}/{{x}}/{{y}}.png"
    flags = "--k", 2, "--crs", crs, "--tiles", address, "--tiles-attribution", "<b>Our</b> tiles"
    result = fit(table(np.transpose(to_system.transform(*towns.T))), *XY, *flags)
    page = browser.new_page()
    page.goto((result.folder / "report.html").as_uri())
    assert {row[1] for row in read_table(page, "clusters")} == {"London", "Edinburgh"}
    assert not tile_server.requests and not page.locator("#credit").is_visible()

    page.check("#background")
    assert page.inner_text("#credit") == "<b>Our</b> tiles"
    page.wait_for_timeout(300)
    page.wait_for_load_state("networkidle")
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    picture = Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")
    (level,) = {int(path.split("/")[1]) for path in tile_server.requests}
    checked = 0
    for pixel in np.indices((8, 6)).reshape(2, -1).T * [120, 70] + [60, 40]:
        values = page.evaluate(
            "at => toFeatureValues(map.scene.data, map.view.place(at))", pixel.tolist()
        )
        lat, lon = to_system.transform(*values[:: -1 if "4326" in crs else 1], direction="INVERSE")
        world = np.array([lon / 360 + 0.5, 0.5 - np.arcsinh(np.tan(np.radians(lat))) / (2 * np.pi)])
        tile, within = np.divmod(world * 2**level, 1)
        colour = picture.getpixel(tuple(pixel))
        if np.abs(within - 0.5).max() < 0.45 and colour[2] == 200:
            assert list(colour[:2]) == (tile % 8 * 30).tolist()
            checked += 1
    assert checked > 12
    page.close()


@pytest.mark.parametrize(
    "flags",
    [
        ("--tiles", "http://127.0.0.1/{z}/{x}/{y}.png"),
        ("--tiles", "http://127.0.0.1;script-src */{z}/{x}/{y}", "--tiles-attribution", "us"),
        ("--tiles", "http://127.0.0.1/tile.png", "--tiles-attribution", "us"),
    ],
)
def test_tiles_need_a_sound_address_and_a_credit(table, run, tmp_path, flags):
    source = table(np.eye(2))
    assert "--tiles" in run("fit", source, "--k", 2, *flags, "--output", tmp_path / "out", status=2)
