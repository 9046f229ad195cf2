"""Turn a notebook's MyST prose into the plain Markdown that Jupyter can show."""

import ast
import re
from collections.abc import Mapping

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

GLUE_ROLE = re.compile(r"\{glue:text\}`([^`]+)`")
MARKUP = re.compile(r"[\\`*_<>\[\]|$]")
ROLE = re.compile(r"\{([\w:-]+)\}`([^`]+)`")
FENCE = re.compile(r"\s*(`{3,}|:{3,})(?:\{(?:prf:)?([\w-]+)\})?\s*(.*)")
TARGET_OR_OPTION = re.compile(r"\s*(\([\w-]+\)=\s*$|:[\w-]+:)")
CHAPTER_LINK = re.compile(r"\[([^\]]+)\]\((?:\w+\.md(?:#[\w-]+)?|#[\w-]+|[a-z]{2,}-[\w-]+)\)")
PAPER_LABEL = re.compile(r"(fig|lemma|algorithm)-(\d+[a-z]?)")
TITLED_BY_ARGUMENT = {"admonition", "dropdown", "list-table", "table"}


def glued_values(notebook: NotebookNode) -> dict[str, str]:
    """Return the text that the notebook's cells stored with `report.glue`, by name."""
    return {
        scrap["name"]: ast.literal_eval(output.data[f"{scrap['mime_prefix']}text/plain"])
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        if (scrap := output.get("metadata", {}).get("scrapbook"))
    }


def fill_in_glue(text: str, values: Mapping[str, str]) -> str:
    """Replace each ``{glue:text}`` role whose name is in `values` by that value."""
    return GLUE_ROLE.sub(
        lambda role: MARKUP.sub(r"\\\g<0>", values[role[1]]) if role[1] in values else role[0], text
    )


def make_plain(notebook: NotebookNode, values: Mapping[str, str], note: str) -> None:
    """Rewrite the prose in place, with `note` on top and each figure's caption under its cell."""
    cells = [new_markdown_cell(f"*{note}*", id="note")]
    for cell in notebook.cells:
        cells.append(cell)
        if figure := cell.metadata.get("mystnb", {}).get("figure"):
            caption = f"{_paper_name(figure.get('name', ''))} {figure.get('caption', '')}"
            cells.append(new_markdown_cell(f"> {caption.strip()}", id=f"{cell.id}-caption"))
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_scaffolding(output)]
            for output in cell.outputs:  # the book's tests keep each figure's numbers here
                output.get("metadata", {}).pop("plotted", None)
    for cell in cells:
        if cell.cell_type == "markdown":
            text = ROLE.sub(_plain_role, fill_in_glue(cell.source, values))
            cell.source = CHAPTER_LINK.sub(r"\1", _plain_directives(text))
    notebook.cells = cells


def _is_scaffolding(output: NotebookNode) -> bool:
    """Tell a glued value, or a frame of a progress bar, from what a reader wants to see."""
    return is_frame(output) or "scrapbook" in output.get("metadata", {})


def is_frame(output: NotebookNode) -> bool:
    """Tell whether an output is a frame of a progress bar."""
    return output.get("name") == "stderr" and (output.text[:1] == "\r" or output.text.isspace())


def _paper_name(label: str) -> str:
    match = PAPER_LABEL.fullmatch(label)
    return f"{match[1].replace('fig', 'figure').title()} {match[2]}." if match else ""


def _plain_role(role: re.Match[str]) -> str:
    kind, content = role.groups()
    if kind.startswith("cite"):
        works = re.sub(r"([a-z]+)(\d{4})", lambda key: f"{key[1].title()} {key[2]}", content)
        return works if kind == "cite:t" else f"[{works}]"
    if content.endswith(">"):
        return content.rpartition("<")[0].strip()
    return _paper_name(content).removesuffix(".") or f"`{content.lstrip('~')}`"


def _plain_directives(text: str) -> str:
    """Give each directive a bold title in place of its fences, and leave code blocks alone."""
    lines: list[str] = []
    open_fences: list[str] = []
    in_code, title_line = False, 0
    for line in text.splitlines():
        fence = FENCE.fullmatch(line)
        if in_code:
            lines.append(line)
            in_code = not (fence and not fence[3])
        elif fence and fence[2]:
            kind = "" if fence[2] in TITLED_BY_ARGUMENT else f"{fence[2].title()}."
            title, title_line = f"{kind} {fence[3]}".strip(), len(lines)
            lines += [f"**{title}**" if title else "", ""]
            open_fences.append(fence[1])
        elif fence and open_fences[-1:] == [fence[1]] and not fence[3]:
            lines.append("")
            open_fences.pop()
        elif name := _paper_name(line.removeprefix(":label:").strip()):
            lines[title_line] = lines[title_line].replace(f"{name.split()[0]}.", name, 1)
        elif not TARGET_OR_OPTION.match(line):
            lines.append(line)
            in_code = bool(fence)
    return "\n".join(lines)
