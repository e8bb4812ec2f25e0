"""The reports of real runs, driven in Chromium."""

import numpy as np
import pandas as pd
import pytest
from maps import points

HOSTILE = '</script><img src=x onerror="document.title=1">'
DATA = 'JSON.parse(document.getElementById("data").textContent)'


def at_rest(page):
    """The zoom, and the middle of the map."""
    return page.evaluate("[map.view.scale, map.view.middle[0]]")


def point_at(page, place):
    """Moves the mouse to a place of the map, which JavaScript gives."""
    page.locator("#map").scroll_into_view_if_needed()
    box, pixel = page.locator("#map").bounding_box(), page.evaluate(f"map.view.pixel({place})")
    page.mouse.move(box["x"] + pixel[0], box["y"] + pixel[1])


@pytest.mark.parametrize(
    ("k", "rows"), [(5, 500), pytest.param(1000, 20_000, marks=pytest.mark.slow)]
)
def test_the_map_pans_and_zooms_and_is_linked_to_a_table_that_sorts(k, rows, opened, fit, tmp_path):
    points(rows, (180, -17)).to_parquet(tmp_path / "a.parquet")
    found = fit(tmp_path / "a.parquet", "--k", k, "--effort", "low")
    page, table = opened(found.folder), pd.read_csv(found.folder / "clusters.csv")
    assert page.locator("#clusters tbody tr").count() == k
    assert "km" in page.inner_text("#scale")
    assert "optimal" in page.inner_text(".findings") and "km" in page.inner_text(".findings")

    page.locator("#map").hover()
    box, (zoom, middle) = page.locator("#map").bounding_box(), at_rest(page)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -300)
    page.keyboard.up("Control")
    page.wait_for_function("zoom => map.view.scale > zoom", arg=zoom)
    page.mouse.down()
    page.mouse.move(box["x"] + 50, box["y"] + box["height"] / 2, steps=4)
    page.mouse.up()
    assert at_rest(page)[1] > 1.05 * middle
    page.click("#all")
    assert at_rest(page) == pytest.approx([zoom, middle], 0.01)

    first = page.locator("#clusters tbody tr").first
    for wanted in (table.largest_distance_km.idxmin(), table.largest_distance_km.idxmax()):
        page.get_by_role("button", name="Largest").click()
        assert first.get_attribute("data-cluster") == str(wanted)
    small = table.largest_distance_km.idxmin()
    page.click(f"tr[data-cluster='{small}']")
    assert at_rest(page)[0] > zoom
    page.evaluate(f"choose({(small + 1) % k}, false)")
    point_at(page, f"{DATA}.centers[{small}]")
    page.mouse.down()
    page.mouse.up()
    assert page.get_attribute("tr[aria-current]", "data-cluster") == str(small)


def test_the_keys_move_the_map_and_the_plain_wheel_scrolls_the_page(opened, fit, table):
    page = opened(fit(table(np.random.default_rng(0).random((200, 2))), "--k", 3).folder)
    page.locator("#map").hover()
    (zoom, middle), top = at_rest(page), page.evaluate("scrollY")
    page.mouse.wheel(0, 200)
    page.wait_for_function("top => scrollY > top", arg=top)
    assert at_rest(page) == [zoom, middle]
    for key in ("+", "ArrowRight"):
        page.locator("#map").press(key)
    assert at_rest(page) == pytest.approx([2 * zoom, middle + 60 / (2 * zoom)])


def test_the_canvas_shows_each_dot_in_its_colour_and_marks_unserved_rows(opened, fit, table):
    x = np.indices((6, 6)).reshape(2, -1).T * [1.0, 1.1]
    page = opened(fit(table(x), "--k", 2, "--max-size", 16, "--unserved-cost", 99).folder)
    data = page.evaluate(DATA)
    colour_at = """place => {
        const canvas = document.querySelector("canvas"), ratio = canvas.width / canvas.clientWidth;
        const [x, y] = map.view.pixel(place).map((one) => one * ratio);
        return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
    }"""
    colours = [data["palette"][at] for at in data["colours"]] + [data["grey"]]
    for flat, colour in zip([*data["dots"], data["unserved"]], colours, strict=True):
        places = np.reshape(flat, (-1, 2)).tolist()
        shown = ["#" + bytes(page.evaluate(colour_at, place)).hex() for place in places]
        assert shown.count(colour) >= len(places) - 1 >= 3  # a centre may cover one
    point_at(page, data["unserved"][:2])
    assert "left out" in page.inner_text(".about")


def test_names_stay_text_in_the_table_and_on_the_map(opened, fit, tmp_path):
    frame = pd.DataFrame({HOSTILE: [0.0, 1, 2, 3], "y": [0.0, 1, 0, 1]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame[:2].assign(name=HOSTILE).to_parquet(tmp_path / "c.parquet")
    page = opened(fit(tmp_path / "a.parquet", "--centers", tmp_path / "c.parquet").folder)
    point_at(page, f"{DATA}.centers[0]")
    for place in (".about", "#pointer", "#clusters"):
        assert HOSTILE in page.inner_text(place)
    assert not page.locator("img").count() and "capclust" in page.title()


def test_travel_costs_have_a_table_and_no_map(opened, fit, tmp_path):
    pd.DataFrame({"id": [1, 2]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"id": [1, 2], "site": ["b", "a"], "cost": [3, 4]}).to_parquet(
        tmp_path / "c.parquet"
    )
    page = opened(fit(tmp_path / "a.parquet", "--costs", tmp_path / "c.parquet", "--k", 2).folder)
    page.get_by_role("button", name="Name").click()
    page.locator("#clusters tbody tr").first.click()
    assert page.inner_text("tr[aria-current] td:nth-child(2)") == "a"
    assert not page.locator("#map").count()
