"""Rewrite a chapter in plain Markdown, which JupyterLab, JupyterLite and Colab can show."""

import functools
import re
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell
from pybtex.database import parse_file

from publishing import BOOK, outputs, pages
from publishing.cells import for_readers

_DIRECTIVE = re.compile(r"^```\{([\w:-]+)\} ?(.*)\n((?::\w+:.*\n)*)((?:.*\n)*?)```$", re.MULTILINE)
_SOLUTION_MARK = re.compile(r"(^```\{solution-(?:start|end)\}.*\n(?::\w+:.*\n)*```$)", re.MULTILINE)
_SOLUTIONS = "solutions"
_ROLE = re.compile(r"\{([\w:]+)\}`([^`]+)`")


@functools.cache
def _names() -> dict[str, str]:
    """Return what to call each label. A theorem goes by its title, and a figure by its number."""
    names, figures = {}, 0
    for path in filter(Path.exists, (BOOK / f"{page}.ipynb" for page in pages())):
        for cell in outputs.read(path).cells:
            for _, title, options, _ in _DIRECTIVE.findall(cell.source):
                if label := re.search(r":label: (\S+)", options):
                    names[label[1]] = f"“{title.split(' (')[0]}”"
            if figure := cell.metadata.get("mystnb", {}).get("figure"):
                figures += 1
                names[figure["name"]] = f"Figure {figures}"
    return names


@functools.cache
def _citations() -> dict[str, tuple[str, str]]:
    found = {}
    for key, entry in parse_file(BOOK / "references.bib").entries.items():
        last = [" ".join(p.prelast_names + p.last_names) for p in entry.persons["author"]]
        authors = " and ".join(last) if len(last) < 3 else f"{last[0]} et al."
        found[key] = authors, entry.fields["year"]
    return found


def _role(match: re.Match[str]) -> str:
    role, target = match.groups()
    if worded := re.fullmatch(r"(.+?)\s*<[\w-]+>", target, flags=re.DOTALL):
        return worded[1]
    if not role.startswith("cite"):
        return _names()[target]
    cited = [_citations()[key.strip()] for key in target.split(",")]
    if role == "cite:t":
        return "; ".join(f"{authors} ({year})" for authors, year in cited)
    return f"({'; '.join(f'{authors}, {year}' for authors, year in cited)})"


def _directive(match: re.Match[str]) -> str:
    kind, title, body = match[1].removeprefix("prf:"), match[2], match[4].strip()
    if kind == "index":
        return ""
    if kind == "dropdown":
        return f"<details><summary>{title}</summary>\n\n{body}\n\n</details>"
    if kind == "proof":
        return f"*Proof.*\n\n{body}\n\n∎"
    if kind == "exercise":
        return f"### Exercise: {title}\n\n{body}"
    # In a quotation, the marks that start each line would end up inside a displayed formula.
    body = re.sub(r"\$\$.*?\$\$", lambda m: " ".join(m[0].split()), body, flags=re.DOTALL)
    heading = title if kind == "admonition" else f"{kind.title()}: {title}"
    lines = [f"**{heading}**", "", *body.splitlines()]
    return "\n".join(f"> {line}".rstrip() for line in lines)


def markdown(text: str) -> str:
    text = _ROLE.sub(_role, _DIRECTIVE.sub(_directive, text))
    text = re.sub(r"^\([\w-]+\)=\n", "", text, flags=re.MULTILINE)  # a heading's label
    text = re.sub(r"^(.+)\n: ", r"**\1.** ", text, flags=re.MULTILINE)  # a definition list
    return re.sub(r"\[([^]]+)\]\([^)]+\.md\)", r"\1", text)  # the appendices are not notebooks


def _solutions_last(cells: list[NotebookNode]) -> list[NotebookNode]:
    """A notebook has no drop-down that holds code, so the solutions go under a folded heading."""
    chapter: list[NotebookNode] = []
    solutions: list[NotebookNode] = []
    current = chapter
    for cell in cells:
        if cell.cell_type != "markdown" or "{solution-" not in cell.source:
            current.append(cell)
            continue
        for place, piece in enumerate(_SOLUTION_MARK.split(cell.source)):
            if piece.startswith("```{solution-start}"):
                current = solutions
                piece = f"### Solution to {_names()[piece.split()[1]]}"
            elif piece.startswith("```{solution-end}"):
                current, piece = chapter, ""
            if piece.strip():
                current.append(new_markdown_cell(piece.strip(), id=f"{cell.id}-{place}"))
    if not solutions:
        return chapter
    folded = {"jp-MarkdownHeadingCollapsed": True, "id": _SOLUTIONS}
    heading = new_markdown_cell("## Solutions", id=_SOLUTIONS, metadata=folded)
    for cell in solutions:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return [*chapter, heading, *solutions]


def plain(path: Path, first_cell: str = "") -> NotebookNode:
    """Return the chapter with its outputs, and with ``first_cell`` as code below its title."""
    notebook, cells = for_readers(outputs.current(path)), []
    for cell in _solutions_last(notebook.cells):
        cells.append(cell)
        if cell.cell_type == "markdown":
            cell.source = markdown(cell.source)
            continue
        for output in cell.outputs:
            output.get("metadata", {}).pop(outputs.FRAMES, None)
            if "text/markdown" in output.get("data", {}):
                output.data["text/markdown"] = markdown(output.data["text/markdown"])
        if {"hide-input", "remove-input"} & set(cell.metadata.get("tags", [])):
            cell.metadata["jupyter"] = {"source_hidden": True}
        if figure := cell.metadata.pop("mystnb", {}).get("figure"):
            caption = f"**{_names()[figure['name']]}.** {markdown(figure['caption'])}"
            cells.append(new_markdown_cell(caption, id=f"{cell.id}-caption"))
    if first_cell:
        cells.insert(1, new_code_cell(first_cell, id="set-up"))
    notebook.cells = cells
    notebook.metadata["colab"] = {"collapsed_sections": [_SOLUTIONS]}
    notebook.metadata.pop("qbounds_stamp", None)
    return notebook
