"""Figures, tables, sliders and animations for notebooks. These need the ``display`` extra."""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "drawing needs Matplotlib, from the package's [display] extra: pip install matplotlib",
        name=error.name,
    ) from None

from qbounds.display.animations import Animation, animation
from qbounds.display.diagrams import state_diagram
from qbounds.display.formulas import Equation, equation, equations
from qbounds.display.sliders import Slider, slider
from qbounds.display.style import use_style
from qbounds.display.systems import system_diagram
from qbounds.display.tables import Table, table

__all__ = [
    "Animation",
    "Equation",
    "Slider",
    "Table",
    "animation",
    "equation",
    "equations",
    "slider",
    "state_diagram",
    "system_diagram",
    "table",
    "use_style",
]
