"""The reports of real runs, driven in Chromium."""

import os
import shutil

import pandas as pd
import pytest
from maps import points
from playwright.sync_api import sync_playwright

HOSTILE = '</script><img src=x onerror="document.title=1">'
QUIET = "--disable-background-networking", "--disable-component-update", "--disable-sync"


@pytest.fixture(scope="module")
def browser():
    names = (
        os.environ.get("CAPCLUST_TEST_BROWSER", ""),
        "chromium",
        "chromium-browser",
        "google-chrome",
    )
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on the PATH, or in CAPCLUST_TEST_BROWSER")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*QUIET, "--disable-quic"])


@pytest.fixture
def opened(browser):
    """Opens a report. It must load nothing else, and log no error."""
    page, requests, errors = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", errors.append)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))

    def open_report(folder):
        page.goto((folder / "report.html").as_uri())
        return page

    yield open_report
    assert requests == [page.url] and not errors
    page.close()


def at_rest(page):
    """The zoom, and the middle of the map."""
    page.wait_for_timeout(600)
    return page.evaluate("[map.view.getZoom(), map.view.getCenter().lng]")


@pytest.mark.parametrize(("k", "rows"), [(5, 500), (1000, 20_000)])
def test_the_map_pans_and_zooms_and_is_linked_to_a_table_that_sorts(k, rows, opened, fit, tmp_path):
    points(rows, (180, -17)).to_parquet(tmp_path / "a.parquet")
    found = fit(tmp_path / "a.parquet", "--k", k, "--effort", "low")
    page, table = opened(found.folder), pd.read_csv(found.folder / "clusters.csv")
    assert page.locator("#clusters tbody tr").count() == k
    assert "km" in page.inner_text(".leaflet-control-scale")
    assert "optimal" in page.inner_text(".findings") and "km" in page.inner_text(".findings")

    page.locator("#map").hover()
    box, (zoom, middle) = page.locator("#map").bounding_box(), at_rest(page)
    page.mouse.wheel(0, -300)
    assert at_rest(page)[0] > zoom
    page.mouse.down()
    page.mouse.move(box["x"] + 50, box["y"] + box["height"] / 2, steps=4)
    page.wait_for_timeout(200)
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
    page.locator("#map").click()  # its middle now shows the small cluster
    assert page.get_attribute("tr[aria-current]", "data-cluster") == str(small)


def test_names_stay_text_in_the_table_and_on_the_map(opened, fit, tmp_path):
    frame = pd.DataFrame({HOSTILE: [0.0, 1, 2, 3], "y": [0.0, 1, 0, 1]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame[:2].assign(name=HOSTILE).to_parquet(tmp_path / "c.parquet")
    page = opened(fit(tmp_path / "a.parquet", "--centers", tmp_path / "c.parquet").folder)
    page.locator(".badge").first.hover()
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
