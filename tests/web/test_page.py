import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.commands import http
from tests.support.tools import require_tool
from tests.web.examples import AWKWARD_NAMES, DECISIVE, EARLY, LOST_EXPOSURES, experiment, planned
from trackstop.model.experiment import Segment
from trackstop.web.page import PAGE_SIZE, render_standalone
from trackstop_allocator.errors import UnavailableError

SEGMENTS = (Segment(name="mobile"), Segment(name="desktop"))
NO_OTHER_HOSTS = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = require_tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[NO_OTHER_HOSTS])


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.complaints, page.fetched = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", page.complaints.append)
        page.on("request", lambda request: page.fetched.append(request.url))
        yield page


def overflows(page):
    return page.evaluate("() => document.documentElement.scrollWidth > innerWidth")


def test_the_list_leads_to_all_that_an_owner_needs_and_fetches_nothing_else(page, api, experiments):
    experiments.begin(DECISIVE, segments=SEGMENTS)
    experiments.begin(LOST_EXPOSURES, "broken")
    page.goto(api.url)
    expect(page.locator("article")).to_contain_text(["1 warning", "Ship “short”."])
    page.get_by_role("link", name="copy").click()
    expect(page.locator("#summary code")).to_have_text("trackstop stop copy --serve short")
    expect(page.locator("#lifts .figure strong")).to_have_text(["+100.0%", "-60.0%"])
    expect(page.locator("#lifts .interval")).to_have_count(2)
    expect(page.locator("#risk")).to_contain_text("target 0.05")
    expect(page.locator("#split polygon")).to_have_count(3)
    expect(page.locator("#segments tr").nth(1)).to_contain_text("mobile")
    expect(page.locator("#audit")).to_contain_text("start")
    page.goto(f"{api.url}/?experiment=broken")
    expect(page.locator("main .warning")).to_contain_text("Sample ratio.")
    assert all(url.startswith(api.url) for url in page.fetched)
    assert not page.complaints


def test_the_page_updates_itself_and_says_when_it_cannot(page, api, experiments):
    def away():
        raise UnavailableError("Redis is away")

    experiments.begin(EARLY)
    page.goto(api.url)
    expect(page.locator("#summary")).to_contain_text("Keep it running")
    overview, experiments.overview = experiments.overview, away
    expect(page.locator("#offline")).to_be_visible()
    expect(page.locator("#summary")).to_contain_text("Keep it running")
    experiments.stop("copy", by="test")
    experiments.overview = overview
    expect(page.locator("#summary")).to_contain_text("It stopped at")
    expect(page.locator("#offline")).to_be_hidden()


def test_names_stay_text_and_fit_a_phone(page, api, experiments):
    names = [*AWKWARD_NAMES, "W" * 200]
    for name in names:
        experiments.begin(DECISIVE, name, arms=("control", name, "long"), segments=(Segment(name=name),))
        experiments.pause(name, by=name, reason=name)
    page.set_viewport_size({"width": 360, "height": 700})
    for index, name in enumerate(reversed(names)):
        page.goto(api.url)
        assert not overflows(page)
        page.locator("article a").nth(index).click()
        shown = name.replace("\n", r"\n").replace("\x1b", r"\x1b")
        expect(page.locator("h1 bdi")).to_have_text(shown)
        assert (page.title(), page.locator("img").count()) == (f"{shown} · trackstop", 0)
        assert not overflows(page)
    assert not page.complaints


def test_a_foreign_page_cannot_stop_an_experiment(page, api, experiments, tmp_path):
    before = experiments.begin()
    stop = f"{api.url}/v1/experiments/copy/stop"
    (tmp_path / "index.html").write_text(f'<form method="post" action="{stop}"><button>Go</button></form>')
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, args=(0.05,), daemon=True).start()
        page.goto(f"http://127.0.0.1:{site.server_port}")
        page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'}).then(() => null)", stop)
        with page.expect_navigation() as submitted:
            page.click("button")
        site.shutdown()
    assert submitted.value.status == 403
    assert experiments.history("copy") == before


def test_a_saved_report_is_one_file_with_no_script(page, tmp_path):
    path = tmp_path / "report.html"
    path.write_text(render_standalone(*planned(DECISIVE, experiment("結帳", segments=SEGMENTS))), "utf-8")
    page.goto(path.as_uri())
    expect(page.locator("h1")).to_have_text("結帳")
    expect(page.locator("#summary")).to_contain_text("Ship “short”.")
    expect(page.locator("#summary")).to_have_css("border-left-width", "4px")
    assert (page.fetched, page.locator("script").count(), page.complaints) == ([path.as_uri()], 0, [])


@pytest.mark.parametrize("fields", [{}, {"external": True}, {"method": "glr"}, {"segments": SEGMENTS}])
def test_an_experiment_without_users_has_a_page(api, experiments, fields):
    experiments.begin(**fields)
    status, html = http(api.url)
    assert (status, "No users have been counted." in html) == (200, True)


def test_many_experiments_come_in_pages_and_can_be_searched(api, experiments):
    for number in range(PAGE_SIZE + 3):
        experiments.begin(name=f"Test-{number:03}")
    queries = ["", "page=2", "page=99", "page=x", "search=test-00", "search=nothing"]
    shown = [http(f"{api.url}/?{query}")[1].count("<article") for query in queries]
    assert shown == [PAGE_SIZE, 3, 3, PAGE_SIZE, 10, 0]
    assert http(f"{api.url}/?experiment=gone")[0] == 404
