import matplotlib.pyplot as plt
import pytest
from matplotlib.patches import Circle, FancyArrowPatch

import qbounds as qb
from qbounds.display import state_diagram, table, use_style


def test_a_diagram_shows_the_rules_states_and_summed_rates():
    queue = qb.ShortestQueue(servers=2, arrival_rate=1.5, service_rate=1)
    ax = state_diagram(queue.transitions, [(0, 1), (1, 1), (0, 0)], highlight={((1, 1), (0, 1))})
    plt.close(ax.figure)
    assert {p.center for p in ax.patches if isinstance(p, Circle)} == {(0, 0), (0, 1), (1, 1)}
    labels = sorted(text.get_text() for text in ax.texts)
    assert labels == ["0,0", "0,1", "1", "1,1", "1.5", "1.5", "2"]
    widths = sorted(p.get_linewidth() for p in ax.patches if isinstance(p, FancyArrowPatch))
    assert len(widths) == 4 and widths[0] == widths[2] < widths[3]


def test_a_state_with_no_obvious_place_is_named():
    with pytest.raises(qb.ModelError, match=r"position .* \(1, 2, 3\)"):
        state_diagram(lambda state: [], [(1, 2, 3)])


def test_the_style_tells_lines_apart_without_colour():
    with plt.rc_context():
        use_style()
        dashes = plt.rcParams["axes.prop_cycle"].by_key()["linestyle"]
    assert len(set(map(str, dashes))) == len(dashes) >= 6


def test_a_table_escapes_bars_and_refuses_a_ragged_row():
    assert repr(table(["a|b"], [(0.5,)], ".0%")).splitlines() == [
        r"| a\|b |",
        "| ---: |",
        "|  50% |",
    ]
    with pytest.raises(qb.ModelError, match="one cell for each"):
        table(["a", "b"], [(1,)])
