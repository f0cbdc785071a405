"""The page, in headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

from hermetic.report import Mismatch, Report
from hermetic.reports import html
from tests.reports.reports import hostile, large, report, target, violation


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert program and driver, "install chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    for flag in ["headless", "no-first-run", "window-size=1300,900", *(f"disable-{part}" for part in quiet)]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


class Page:
    def __init__(self, browser):
        self.browser = browser

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(node => {expression})"
        return self.browser.execute_script(script, selector)

    def filter(self, words, expected):
        self.find("#filter").send_keys(words)
        WebDriverWait(self.browser, 60, 0.05).until(lambda _: self.each("#targets .link") == expected)


@pytest.fixture
def show(browser, tmp_path):
    def show(built):
        (tmp_path / "page.html").write_text(html.render(built))
        browser.get((tmp_path / "page.html").as_uri())
        return Page(browser)

    yield show
    assert browser.get_log("browser") == []  # no script error, and no request for the policy to block


def mixed():
    return report(
        target("//lib", "deep-hit", verified=True),
        target("//obj", seconds=1.0, reasons=("a.c changed",), log="careful"),
        target("//app", deps=("//lib", "//obj"), started=1.0, seconds=2.0),
        target("//docs", "failed", error="exit status 1", started=0.5, seconds=1.0),
        violations=[violation("//obj", "gen/b.h")],
        mismatches=[Mismatch("//app", "app", "-one\n+two", "a timestamp", "/kept/1", "/kept/2")],
    )


def test_the_page_shows_the_verdict_and_each_problem_with_its_fix(show):
    page = show(mixed())
    assert page.find("h1").text == "Not reproducible"
    assert page.each("#tiles b") == ["1", "1", "1", "0", "2", "1", "1"]
    for words in ("gen/b.h (by cc1)", 'add "gen/b.h" to inputs of //obj', "+two", "exit status 1"):
        assert words in page.find("#problems").text


def test_the_graph_colours_by_status_and_puts_dependencies_first(show):
    page = show(mixed())
    assert len(set(page.each("#graph rect", "getComputedStyle(node).stroke"))) == 4
    left = dict(zip(page.each("#graph text"), page.each("#graph rect", "node.getBBox().x"), strict=True))
    assert left["//lib"] == left["//obj"] < left["//app"]


def test_the_timeline_is_to_scale_with_parallel_runs_in_lanes_of_their_own(show):
    page = show(mixed())
    names, boxes = page.each("#timeline [data-target] text"), page.each("#timeline rect", "node.getBBox()")
    bars = dict(zip(names, boxes, strict=True))
    assert bars.keys() == {"//obj", "//app", "//docs"}
    assert bars["//obj"]["y"] == bars["//app"]["y"] != bars["//docs"]["y"]
    assert bars["//app"]["width"] == pytest.approx(2 * bars["//obj"]["width"], abs=2)


def test_a_target_opens_with_its_reasons_and_log(show):
    page = show(mixed())
    page.find("#graph .violation").click()
    assert all(words in page.find("#details").text for words in ("a.c changed", "careful", "//app"))
    page.find("#details").send_keys(Keys.ESCAPE)
    assert not page.find("#details").is_displayed()


def test_a_status_button_narrows_every_section(show):
    page = show(mixed())
    page.find("#states .failed").click()
    assert (
        page.each("#targets .link") == page.each("#problems .link") == page.each("#graph text") == ["//docs"]
    )


def test_hostile_names_and_logs_stay_text(show):
    built = hostile()
    built.root = "/<img src=x>"
    page = show(built)
    page.find("#problems .link").click()
    assert page.each("img") == [] and len(page.each("script")) == 2
    assert "</script><img src=x" in page.each("#details > pre")[-1]
    assert "</script><img src=x" in page.find("#problems .link").text


def test_an_empty_report_is_a_page_too(show):
    assert "No target" in show(Report()).find("#graph").text


@pytest.mark.parametrize("shape", ["wide", "chain"])
def test_five_thousand_targets_fit_the_page_and_the_filter_finds_one(show, shape):
    page = show(large(shape))
    corners = page.each("#graph rect", "[node.x.baseVal.value, node.y.baseVal.value]")
    assert len(set(map(tuple, corners))) == 5000
    assert max(x for x, _ in corners) < 1200 and max(y for _, y in corners) < 1500
    page.find("#targets .more").click()
    assert len(page.each("#targets .link")) == 100
    page.filter("gen/unit4200.h", ["//obj[src/unit4200.c]"])
    assert page.each("#problems .link") == ["//obj[src/unit4200.c]"]
    assert len(page.each("#graph text")) == {"wide": 2, "chain": 3}[shape]  # with its neighbours


def test_the_critical_path_is_marked_and_can_be_filtered_for(show):
    page = show(
        report(
            target("//quick", seconds=1),
            target("//slow", seconds=2),
            target("//app", deps=("//quick", "//slow"), started=2, seconds=1),
        )
    )
    for drawing in ("#timeline", "#graph"):
        assert sorted(page.each(f"{drawing} .critical text")) == ["//app", "//slow"]
    page.filter("critical", ["//slow", "//app"])
