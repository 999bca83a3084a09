"""The real command, on each database, in a real browser."""

import re
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from central.collecting.collector import Collector
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver
from tests.central.web.viewing import MARKUP, PLANT
from tests.support.processes import N2OGW, free_port, need, running

pytestmark = pytest.mark.slow
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
TIMEOUT_MS = 90_000  # it only ends a hang
expect.set_options(timeout=TIMEOUT_MS)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium"), args=FLAGS)
        browser_page = browser.new_page(viewport={"width": 1280, "height": 900})
        browser_page.set_default_timeout(TIMEOUT_MS)
        yield browser_page
        browser.close()


def marked_up():
    sender = Sender("plant2", seed=2)
    sender.hour(
        0, n2o=channel(200.0), **{MARKUP: channel(None, MARKUP, 0, valid=False, excluded={MARKUP: 1800})}
    )
    sender.event("problem", key=MARKUP, level="failure", text=MARKUP)
    sender.add("qal3", entry=1, time=at(0), type="note", who=MARKUP, why=MARKUP)
    return sender


def press(page, name, role="link"):
    page.get_by_role(role, name=name, exact=True).first.press("Enter")
    expect(page.locator("main[aria-busy]")).to_have_count(0)


def drawn(page, charts=1):
    expect(page.locator(".chart[data-drawn]")).to_have_count(charts)


def test_a_tonne_is_followed_down_to_its_samples(page, morning, database_url, tmp_path):
    with CentralStore(database_url) as store:
        Collector(store, True).take(morning, NOW)
        deliver(store, marked_up())
    (tmp_path / "plant.toml").write_text(PLANT)
    port, errors, requested_urls = free_port(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("request", lambda request: requested_urls.append(request.url))
    command = [
        *N2OGW,
        "central",
        "serve",
        "--db",
        database_url,
        "--port",
        port,
        "--plant",
        f"plant1={tmp_path}/plant.toml",
    ]
    with running(command, stderr=subprocess.PIPE, text=True) as server:
        assert f"http://127.0.0.1:{port}/" in server.stderr.readline()
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.get_by_role("row", name="plant1")).to_contain_text("0.053 t")

        # By keyboard alone: the gateway, its year, a month, a day, an hour.
        for name in ("plant1", "Totals", "2026-03", "2026-03-01"):
            press(page, name)
        page.get_by_text("The chart as a table").press("Enter")
        press(page, "1 Mar 2026, 11:00")
        drawn(page)
        expect(page.locator("#record")).to_contain_text(
            re.compile("Signature verified.*Samples verified", re.S)
        )
        expect(page.locator(".chart")).to_contain_text("Excluded")
        with page.expect_download() as download:
            page.get_by_role("link", name="samples as CSV").press("Enter")
        assert len(download.value.path().read_text().splitlines()) == 1801

        # By mouse: a drag zooms, and has an address of its own.
        hour = page.url
        page.locator(".nsewdrag").first.scroll_into_view_if_needed()
        box = page.locator(".nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + 0.1 * box["width"], box["y"] + 60)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 60, steps=3)
        page.mouse.up()
        expect(page).to_have_url(
            re.compile(r"plant1\?channel=n2o&from=2026-03-01T11%3A0[56].*to=2026-03-01T11%3A1[78]")
        )
        expect(page.get_by_role("heading", name="every sample")).to_be_visible()
        page.go_back()
        expect(page.locator("#record")).to_be_visible()
        assert page.url == hour

        page.set_viewport_size({"width": 375, "height": 700})
        for tab, charts in {
            "QAL3": 8,
            "Findings": 0,
            "Logbook": 0,
            "Downloads": 0,
            "All gateways": 0,
        }.items():
            press(page, tab)
            drawn(page, charts)
            assert page.evaluate("document.documentElement.scrollWidth") == 375, tab

        press(page, "plant2")
        page.locator("#readings a").last.press("Enter")
        expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
        drawn(page)
        page.evaluate(
            "Plotly.Fx.hover(document.querySelector('.chart'), [{curveNumber: 0, pointNumber: 0}], 'xy2')"
        )
        expect(page.locator(".hoverlayer")).to_contain_text("<img src=x")
        press(page, "Logbook")
        expect(page.locator(".lines")).to_contain_text(f"{MARKUP}: {MARKUP}")
        expect(page.locator("main img")).to_have_count(0)

        assert errors == []
        assert all(url.startswith(f"http://127.0.0.1:{port}/") for url in requested_urls)
        expect(page.locator("#unreachable")).to_be_hidden()
    page.evaluate("refresh()")
    expect(page.locator("#unreachable")).to_be_visible()
