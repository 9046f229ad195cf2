"""Find the prose that describes a chapter's stored run, and make it say so.

No rerun changes a notebook's text. So in a chapter with parameters, each paragraph is marked that
quotes a glued value, or that follows an output which the parameters can change, up to the next
heading or output. So is that output's caption, and an exercise's solution just above it. A comment
line `%stored` starts such a stretch elsewhere, and `%general` ends one.
"""

import ast
import re
import symtable
from collections.abc import Iterator

from IPython.core.inputtransformer2 import TransformerManager
from nbformat import NotebookNode

MARK = "*About the stored run:*"
#: The picture above it is the latest run's.
CAPTION_MARK = "*Caption written for the stored run:*"
#: These say where and how fast a run is computed, and change none of its results.
HARMLESS = {"n_jobs", "output_dir", "scheduler"}
#: Through these a cell can read any variable. Magics and shell commands use the second.
WILDCARDS = {"globals", "get_ipython"}
#: Put beside each glued value, to find it again once the text is plain.
QUOTED = "\0"
SWITCH = re.compile(r"(?m)^% ?(stored|general) *$")
#: A paragraph, or a whole block of code or display maths, in which a blank line ends nothing.
BLOCK = re.compile(r"(?m)(?:^ *```(?s:.*?)^ *```$|\$\$(?s:.*?)\$\$|.|\n(?=.))+")
LIST_OR_TABLE = re.compile(r"[-*+] |\d+\. |\|")
#: A formula, the rest of its sentence, code, a tag, or the title of a note or a lemma.
NO_SENTENCE = re.compile(r"\$\$|[a-z\s]|```|<|\*\*[^*]*\*\*$")


def is_parameters(cell: NotebookNode) -> bool:
    """Tell the cell that papermill overrides."""
    return "parameters" in cell.metadata.get("tags", [])


def varying_cells(notebook: NotebookNode) -> set[str]:
    """Return the ids of the cells that read a parameter, or anything computed from one."""
    found, varying = set(), set[str]()
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for statement in ast.parse(TransformerManager().transform_cell(cell.source)).body:
            read, bound = _names(statement)
            if is_parameters(cell):
                varying |= (bound - HARMLESS) | WILDCARDS
            elif read & varying:
                varying |= bound | set(_modified(statement))
                found.add(cell.id)
            elif not isinstance(statement, ast.If | ast.AugAssign):  # these may keep the old value
                varying -= bound
    return found


def _names(statement: ast.stmt) -> tuple[set[str], set[str]]:
    """Return the notebook's variables that a statement reads, and those that it binds."""
    scopes = [top := symtable.symtable(ast.unparse(statement), "cell", "exec")]
    for scope in scopes:
        scopes += scope.get_children()
    symbols = [symbol for scope in scopes for symbol in scope.get_symbols()]
    read = {s.get_name() for s in symbols if s.is_global() and s.is_referenced()}
    return read, {s.get_name() for s in top.get_symbols() if s.is_assigned()}


def _modified(statement: ast.stmt) -> Iterator[str]:
    """Yield the containers that a statement fills."""
    for node in ast.walk(statement):
        match node:
            case ast.Subscript(ast.Name(name), ctx=ast.Store()):
                yield name
            case ast.Attribute(ast.Name(name), "append" | "extend" | "update" | "add"):
                yield name


def mark(notebook: NotebookNode, varying: set[str]) -> None:
    """Mark the plain prose in place. `varying` has the ids of the cells that a rerun can change."""
    stored = False
    for cell, after in zip(notebook.cells, [*notebook.cells[1:], None], strict=True):
        if cell.cell_type == "code":
            stored = cell.id in varying if cell.outputs else stored
        elif cell.id.endswith("-caption"):
            cell.source = f"> {CAPTION_MARK} {cell.source[2:]}" if stored else cell.source
        else:
            blocks = []
            for block in BLOCK.findall(SWITCH.sub(r"\n\g<0>\n", cell.source)):
                block = block.strip("\n")
                if switch := SWITCH.fullmatch(block):
                    stored = switch[1] == "stored"
                elif block.startswith("#"):
                    blocks.append(block)
                    stored = False
                elif block.startswith("<details>"):
                    blocks.append(block)
                    stored = after is not None and after.id in varying
                elif block:
                    blocks.append(_marked(block) if stored or QUOTED in block else block)
            cell.source = "\n\n".join(blocks)


def _marked(block: str) -> str:
    if LIST_OR_TABLE.match(block):
        return f"{MARK}\n\n{block}"
    return block if NO_SENTENCE.match(block) and QUOTED not in block else f"{MARK} {block}"
