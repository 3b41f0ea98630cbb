"""The book's animated simulator: its settings and references, and the still that stands for it.

The simulator itself is JavaScript, in ``book/_static/simulator``. It solves nothing. Every
long-run value that it shows is computed here, for every setting of its controls.
"""

import base64
import html
import json
import math
import os
from itertools import product
from typing import Any

from qbounds._arguments import one_of
from qbounds.display._scenes import SCENES, Control, Scene, Setting, System
from qbounds.display._stills import still


class Animation:
    """A scene of the simulator, as made by `animation`. Leave it on a cell's last line to show it.

    Examples
    --------
    >>> animation("shared").to_html().startswith('<div class="qb-animation"')
    True
    """

    def __init__(self, scene: str) -> None:
        self._name, self._scene = scene, SCENES[scene]
        # Everything is computed here: an error raised later, on display, would not fail the cell.
        self._picture = base64.b64encode(still(self._scene)).decode()
        for_site = os.environ.get("QBOUNDS_SLIDERS") == "frames"
        self._html = self.to_html() if for_site else None

    def __repr__(self) -> str:
        return f"Animation({self._name!r})"

    def to_html(self) -> str:
        """Return the still as HTML, with all that the site's scripts need to set it moving."""
        data = json.dumps(_scene_data(self._scene), separators=(",", ":"), allow_nan=False)
        attribute = html.escape(data, quote=False).replace("'", "&#39;")
        return (
            f"<div class=\"qb-animation\" data-scene='{attribute}'>"
            f'<img src="data:image/png;base64,{self._picture}" '
            f'alt="{html.escape(self._scene.alt)}"></div>'
        )

    def _repr_mimebundle_(self, **options: Any) -> tuple[dict[str, str], dict[str, Any]]:
        data = {"image/png": self._picture, "text/plain": repr(self)}
        if self._html:
            data["text/html"] = self._html
        return data, {"image/png": {"alt": self._scene.alt, "width": 480}}


def animation(scene: str) -> Animation:
    """Show a scene of the book's simulator, in which jobs arrive, are routed, wait and leave.

    On the book's site it moves, with no kernel. The reader sets its controls, and watches the
    running mean settle on the bounds or the exact value that `qbounds` computed for that setting.
    In a notebook and in print it is a still. As with `slider`, the HTML for the site is made
    only where the environment has ``QBOUNDS_SLIDERS=frames``, as it does while the book is built.

    Parameters
    ----------
    scene
        ``"pool"``
            Identical servers, under a choice of four rules.
        ``"shared"``
            One shared queue, beside separate queues that are chosen at random.
        ``"bound_models"``
            The shortest queue, between threshold jockeying and threshold blocking.
        ``"unequal"``
            An `ExpectedDelay` cluster, beside the same servers under another rule.
        ``"autoscaler"``
            A `Hysteresis` system, whose servers start and stop.
        ``"balancers"``
            Servers with slots, under random routing, two choices or least connections.

    Examples
    --------
    >>> animation("pool")
    Animation('pool')
    """
    return Animation(one_of("scene", scene, tuple(SCENES)))


def _scene_data(scene: Scene) -> dict[str, Any]:
    """A setting is filed under the positions of the controls, such as ``"4,3,0"``."""
    names = [control.name for control in scene.controls]
    settings = {}
    for chosen in product(*(enumerate(control.options) for control in scene.controls)):
        positions, values = zip(*chosen, strict=True)
        setting = scene.setting(**dict(zip(names, values, strict=True)))
        settings[",".join(map(str, positions))] = _setting_data(setting)
    return {
        "controls": [_control_data(control) for control in scene.controls],
        "assumptions": scene.assumptions,
        "settings": settings,
    }


def _control_data(control: Control) -> dict[str, Any]:
    return {
        "label": control.label,
        "options": list(control.options.values()),
        "start": list(control.options).index(control.start),
        "menu": control.menu,
    }


def _setting_data(setting: Setting) -> dict[str, Any]:
    return {
        "rates": setting.rates,
        "arrival_rate": setting.load * sum(setting.rates),
        "setup_rate": setting.setup_rate,
        "measure": setting.measure,
        "systems": [_system_data(system) for system in setting.systems],
    }


def _system_data(system: System) -> dict[str, Any]:
    reference = system.reference
    return {
        "title": system.title,
        "model": system.model,
        "colour": system.colour,
        **system.options,
        "reference": {
            "kind": reference.kind,
            "lower": _finite(reference.lower),
            "upper": _finite(reference.upper),
            "text": reference.text,
        },
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None
