"""The report and the real dashboard in headless Chromium, with names that would like to run."""

import shutil
import socket

import numpy as np
import pytest

from tests.support import HOSTILE, blobs, free_port, wait_until
from tests.sweep.support import quick

_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.route(
            lambda url: not url.startswith(("http://127.0.0.1", "file:")), lambda x: x.abort()
        )
        yield page
        browser.close()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.drawn
@pytest.mark.slow
def test_the_report_and_the_dashboard(page, spawn, command, tmp_path):
    (features, labels), data = blobs(376), tmp_path / "<img src=x onerror=alert(1)>_%.npz"
    np.savez(data, features=features, labels=np.array(HOSTILE)[labels])
    command(*quick(data, tmp_path, trials=6), "--name", HOSTILE[0])
    alerts, requests = [], []
    page.on("dialog", lambda dialog: (alerts.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))

    page.goto((tmp_path / "report.html").as_uri())
    assert all(name in page.inner_text("body") for name in (*HOSTILE, data.name))
    drawn = page.eval_on_selector_all(
        "img", "all => all.filter(x => x.naturalWidth).map(x => x.alt)"
    )
    for title in ("The trials", "α alone", "λ alone", "Convergence", "Precision–recall"):
        assert any(title in name for name in drawn)
    assert len(requests) == 1 and page.locator("script").count() == 0

    port, script = free_port(), "from optuna_dashboard._cli import main; main()"
    spawn("-c", script, tmp_path / "study.log", "--host", "127.0.0.1", "--port", port, "--quiet")
    wait_until(lambda: listens(port))
    page.goto(f"http://127.0.0.1:{port}/dashboard/studies/0")
    page.wait_for_selector(".js-plotly-plot .point")
    page.goto(f"http://127.0.0.1:{port}/dashboard/studies/0/note")
    page.get_by_text("Classes:").wait_for()
    assert all(name in page.inner_text("body") for name in (*HOSTILE, data.name))
    assert alerts == []
