"""The built site, and a Chromium that can reach nothing but this machine."""

import os
import shutil
from urllib.parse import urlsplit

import pytest

from publishing import BUILD


def need(present, what):
    """Skip a test that lacks something; but CI must run them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this needs {what}")


@pytest.fixture(scope="session")
def site():
    need((BUILD / "site" / "lite").exists(), "the site: python3 run.py site")
    return BUILD / "site"


@pytest.fixture(scope="module")
def browser():
    program = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    need(program and shutil.which("npm"), "npm, and Chromium on PATH or in $CHROMIUM")
    playwright = pytest.importorskip("playwright.sync_api")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=[*quiet, "--disable-quic", "--disable-gpu"]
        )


@pytest.fixture
def page(browser):
    """A page whose ``problems`` list its console errors, missing files and outside requests."""
    context, problems = browser.new_context(viewport={"width": 1280, "height": 800}), []
    context.set_default_timeout(60_000)

    def refuse(route):
        problems.append(f"outside request: {route.request.url}")
        route.abort()

    context.route(lambda url: urlsplit(url).hostname not in (None, "127.0.0.1"), refuse)
    tab = context.new_page()
    tab.on(
        "console", lambda m: m.type == "error" and problems.append(f"{m.text} {m.location['url']}")
    )
    tab.on("pageerror", lambda error: problems.append(str(error)))
    tab.problems = problems
    yield tab
    context.close()
