"""Show a cell's results as a table, in the book and in Jupyter alike."""

from collections.abc import Iterable, Sequence
from html import escape


def markup(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the table as HTML. Each entry is shown as `str` gives it, so round numbers first.

    >>> "<td>&lt;0.1</td>" in markup(["receiver", "SER"], [["CS-AN", "<0.1"]])
    True
    """

    def line(tag: str, entries: Sequence[object]) -> str:
        if len(entries) != len(header):
            raise ValueError(f"each row must have {len(header)} entries, got {list(entries)}")
        return "<tr>" + "".join(f"<{tag}>{escape(str(e))}</{tag}>" for e in entries) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return f'<table class="table">\n<thead>{line("th", header)}</thead>\n{body}</table>'


def show(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Display `markup`'s table as a cell's output, which the tests compare entry by entry."""
    from IPython.display import display

    display({"text/html": markup(header, rows)}, raw=True)
