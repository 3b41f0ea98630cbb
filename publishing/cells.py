"""The kinds of cell in a chapter, and the prompts that ask a reader to edit one."""

import re
from dataclasses import dataclass

from nbformat import NotebookNode

_PROMPT = re.compile(r"^```\{admonition\} Try this.*?^```$", re.MULTILINE | re.DOTALL)
_CHANGE = re.compile(r"[Cc]hange\s+`([^`]+)`\s+to\s+`([^`]+)`")


def tags(cell: NotebookNode) -> set[str]:
    return set(cell.metadata.get("tags", []))


def is_visible_code(cell: NotebookNode) -> bool:
    return cell.cell_type == "code" and not tags(cell) & {"hide-input", "remove-input", "check"}


def for_readers(notebook: NotebookNode) -> NotebookNode:
    """Remove the cells that pin the book's numbers. nbval runs them, and no reader sees them."""
    notebook.cells = [cell for cell in notebook.cells if "check" not in tags(cell)]
    return notebook


@dataclass(frozen=True)
class Prompt:
    """A "Try this" box, and the new text that it asks for in each cell, by the cell's index."""

    text: str
    edits: dict[int, str]


def prompts(notebook: NotebookNode) -> list[Prompt]:
    """Read each "change `this` to `that`" as an edit of the nearest visible cell above with it."""
    found = []
    for place, cell in enumerate(notebook.cells):
        for text in _PROMPT.findall(cell.source) if cell.cell_type == "markdown" else ():
            edits: dict[int, str] = {}
            for old, new in _CHANGE.findall(text):
                target = _cell_to_edit(notebook.cells[:place], old)
                edits[target] = edits.get(target, notebook.cells[target].source).replace(old, new)
            if not edits:
                raise ValueError(f"this prompt does not say: change `this` to `that`\n{text}")
            found.append(Prompt(text, edits))
    return found


def _cell_to_edit(above: list[NotebookNode], old: str) -> int:
    for place in reversed(range(len(above))):
        if is_visible_code(above[place]) and old in above[place].source:
            if above[place].source.count(old) > 1:
                raise ValueError(f"a prompt changes `{old}`, which its cell has more than once")
            return place
    raise ValueError(f"a prompt changes `{old}`, which no visible cell above it has")
