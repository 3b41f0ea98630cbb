"""A Sphinx extension that adds the simulator's scripts and styles to the pages that show it."""

from typing import Any

from sphinx.application import Sphinx

# In the order in which they must run. The first two are the engine, which needs no page.
SCRIPTS = (
    "systems.js",
    "engine.js",
    "words.js",
    "surface.js",
    "layout.js",
    "traffic.js",
    "picture.js",
    "chart.js",
    "controls.js",
    "player.js",
)
STYLES = "simulator.css"


def add_simulator(app: Sphinx, page: str, _: str, context: dict[str, Any], tree: object) -> None:
    if '<div class="qb-animation"' in context.get("body", ""):
        app.add_css_file(f"simulator/{STYLES}")
        for script in SCRIPTS:
            app.add_js_file(f"simulator/{script}", loading_method="defer")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("html-page-context", add_simulator)
    return {"parallel_read_safe": True}
