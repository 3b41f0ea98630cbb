"""A Sphinx extension for looking things up: the subject index, and a search that knows M/M/1."""

import re
from collections import defaultdict
from itertools import groupby

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.search.en import SearchEnglish

INDEX_PAGE = "book/appendices/subjects"
_QUEUE_NAME = r"\b[A-Za-z]\w?/[A-Za-z]\w?(?:/\w+)+"


class Search(SearchEnglish):
    """Takes the name of a queue as one word, and not as letters that are on every page."""

    _word_re = re.compile(rf"{_QUEUE_NAME}|\w+")
    js_splitter_code = rf"""
        function splitQuery(query) {{
          return query.match(RegExp(String.raw`{_QUEUE_NAME}|[\p{{L}}\p{{N}}_]+`, "gu")) ?? [];
        }}"""


def _places(app: Sphinx) -> dict[str, list[nodes.reference]]:
    """Return each term's links, which are named by the numbers of their chapters and sections."""
    numbered = {}
    for page, title in app.env.titles.items():
        if number := re.match(r"[\d.]*\d", title.astext()):
            numbered[number[0]] = page
    spellings: dict[str, str] = {}
    places = defaultdict(list)
    for label, page in sorted(numbered.items()):
        terms: dict[str, str] = {}
        for _, term, anchor, *_ in app.env.domaindata["index"]["entries"].get(page, []):
            terms.setdefault(spellings.setdefault(term.casefold(), term), anchor)
        for term, anchor in terms.items():
            address = f"{app.builder.get_relative_uri(INDEX_PAGE, page)}#{anchor}"
            text = f"{'Section' if '.' in label else 'Chapter'} {label}"
            places[term].append(nodes.reference("", text, internal=True, refuri=address))
    return places


def write_index(app: Sphinx, tree: nodes.document, page: str) -> None:
    if page != INDEX_PAGE or app.builder.format != "html":
        return
    places, section = _places(app), next(tree.findall(nodes.section))
    for letter, terms in groupby(sorted(places, key=str.casefold), lambda term: term[0].upper()):
        entries = nodes.bullet_list(classes=["qb-subjects"])
        for term in terms:
            line = nodes.paragraph("", term)
            for link in places[term]:
                line += [nodes.Text(", "), link]
            entries += nodes.list_item("", line)
        section += [nodes.rubric("", letter), entries]


def mend_search_page(app: Sphinx, page: str, *_: object) -> None:
    if page == "search":
        app.add_js_file("search.js")


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_search_language(Search)
    app.connect("env-updated", lambda app, env: [INDEX_PAGE] * (INDEX_PAGE in env.found_docs))
    app.connect("html-page-context", mend_search_page)
    app.connect("doctree-resolved", write_index)
    return {"parallel_read_safe": True}
