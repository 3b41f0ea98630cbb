"""Play with a reader's copy of a page, in one kernel, as a reader might."""

import os

import pytest
from nbclient import NotebookClient

from publishing import ROOT, cells, notebooks, outputs


def shown(cell):
    """Return what a cell shows. A slider's widget has a new id each time, so it is left out."""
    found = []
    for output in cell.outputs:
        data = output.get("data", {})
        found += [output.get("text"), data.get("text/plain"), data.get("text/markdown")]
        found.append(hash(data.get("image/png")))
    return found


@pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.stem)
def test_a_page_runs_backwards_and_with_each_prompts_edit(path, tmp_path):
    """Run every cell, then run them all again backwards, and then make each prompt's edit."""
    notebook = cells.for_readers(outputs.read(path))
    order = [i for i, cell in enumerate(notebook.cells) if cell.cell_type == "code"]
    client = NotebookClient(
        notebook,
        timeout=600,
        coalesce_streams=True,
        resources={"metadata": {"path": str(tmp_path)}},
    )

    def run(index, source=None):
        cell = notebook.cells[index]
        original, cell.source = cell.source, source or cell.source
        client.execute_cell(cell, index)
        cell.source = original
        return shown(cell)

    with client.setup_kernel(env={**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}):
        first = {index: run(index) for index in order}
        for index in reversed(order):
            assert run(index) == first[index], (
                f"a second run differs:\n{notebook.cells[index].source}"
            )
        # Starting each from higher up the page undoes the edit before it.
        for prompt in sorted(cells.prompts(notebook), key=lambda prompt: -min(prompt.edits)):
            rest = [index for index in order if index >= min(prompt.edits)]
            edited = {index: run(index, prompt.edits.get(index)) for index in rest}
            assert any(edited[i] != first[i] for i in rest), f"nothing changed:\n{prompt.text}"
