"""Checks on the built site. Run `python3 run.py build` first."""

import re
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

SITE = Path(__file__).parents[1] / "_build" / "html"
PAGES = sorted((SITE / "book").rglob("*.html"))
CHAPTERS = [p for p in PAGES if p.parent.name == "book" and p.stem != "index"]

pytestmark = pytest.mark.skipif(not PAGES, reason="the site has not been built")


def tags(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page.read_text(encoding="utf-8"))
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_loads_only_files_of_the_site(page):
    loaded = [a.get("src") or a.get("href") for tag, a in tags(page) if tag != "a"]
    addresses = [urlsplit(url) for url in loaded if url and not url.startswith("data:")]
    assert addresses and [url.geturl() for url in addresses if url.netloc] == []
    assert [url.path for url in addresses if not (page.parent / unquote(url.path)).exists()] == []


@pytest.mark.parametrize("page", CHAPTERS, ids=lambda page: page.stem)
def test_a_chapter_has_described_figures_a_moving_slider_and_no_stray_maths(page):
    images = [attributes for tag, attributes in tags(page) if tag == "img"]
    assert len(images) >= 5 and all(len(image["alt"].split()) > 8 for image in images)
    assert len({image["src"] for image in images if "data-value" in image}) > 5
    text = page.read_text(encoding="utf-8")
    assert "jupyter.widget" not in text
    assert "$" not in re.sub(r"<(pre|script)\b.*?</\1>|<[^>]*>", "", text, flags=re.DOTALL)
