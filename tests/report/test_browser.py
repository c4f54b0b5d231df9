import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import dtc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dtc.DtcWarning")]
HOSTILE = "<script>document.title='ran'</script><img src=x onerror=\"document.title='ran'\">"
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        (pytest.fail if os.environ.get("DTC_REQUIRE_BROWSER") else pytest.skip)("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="module")
def report(gauges, grid, quick_fit, tmp_path_factory):
    fit = quick_fit(gauges.assign_coords(station=[HOSTILE, *gauges.station.values[1:]]), durations="1d,2d")
    results = fit, dtc.extremes.predict(fit, grid, periods=100), dtc.hazard.table(fit, stations=[HOSTILE])
    dtc.report.write(*results, out=(path := tmp_path_factory.mktemp("page") / "report.html"))
    return path.as_uri()


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_renders_whole_and_names_stay_text(browser, report, width):
    # Without the page's own policy, which would stop a script that had slipped through.
    page, requests = browser.new_page(viewport={"width": width, "height": 800}, bypass_csp=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report)
    images = page.evaluate("[...document.images].map(image => [image.naturalWidth, image.width])")
    assert len(images) >= 6
    # Text is drawn 16 pixels high, and under 7 it cannot be read.
    assert all(natural > 300 and 7 / 16 < shown / natural <= 1 for natural, shown in images)
    boxes = page.locator("figure .scroll, [open] .scroll")
    is_clipped = boxes.evaluate_all("boxes => boxes.some(box => box.scrollWidth > box.clientWidth)")
    assert is_clipped == page.locator(".swipe").first.is_visible() == (width < 700)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".answer").first.bounding_box()["y"] < 400
    assert HOSTILE in page.locator(".answer").first.inner_text()
    assert (page.locator("script").count(), page.title()) == (0, "Rainfall hazard (generated data)")
    assert [url for url in requests if not url.startswith("data:")] == [report]
