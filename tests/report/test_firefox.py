"""Naming, reopening and loading in Firefox, which Playwright cannot drive as Debian builds it."""

import shutil
import warnings

import pytest
from simulation import nested

import crank

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
pytestmark = [
    pytest.mark.skipif(FIREFOX is None, reason="needs firefox"),
    pytest.mark.filterwarnings("ignore"),  # Marionette's own
]


@pytest.fixture
def firefox(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        driver = pytest.importorskip("marionette_driver.marionette")
    browser = driver.Marionette(bin=FIREFOX, headless=True, gecko_log=str(tmp_path / "log"))
    browser.start_session()
    yield browser
    browser.cleanup()


def test_names_can_be_typed_reopened_loaded_and_undone(firefox, tmp_path):
    from marionette_driver import Wait

    def find(selector):
        return firefox.find_element("css selector", selector)

    adata = nested()
    crank.tl.refine(adata, batch_key="donor")
    crank.tl.annotate(adata, {"NK": "NK cell"}, "leiden_refined")
    firefox.navigate(crank.report(adata, tmp_path / "report.html").path.as_uri())
    find("[aria-label='Name for cluster B']").send_keys("B cell")
    address = firefox.get_url()
    firefox.quit(clean=False, in_app=True)  # the names have to outlive the browser
    firefox.start_session()
    firefox.navigate(address)
    assert all(name in find("#types").text for name in ("NK cell (120)", "B cell (500)"))

    (path := tmp_path / "decisions.csv").write_text("cluster,cells,name\nmono,500,monocyte\n")
    firefox.execute_script("document.getElementById('decisions-file').hidden = false")
    find("#decisions-file").send_keys(str(path))
    Wait(firefox, timeout=20).until(lambda _: "monocyte (500)" in find("#types").text)
    find("#undo").click()
    assert "B cell (500)" in find("#types").text
    find("#gene").send_keys("g61")
    assert find("#found tr + tr").text.startswith("NK")
