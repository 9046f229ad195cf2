"""A notebook's text is readable as it stands, and says which of it is about the stored run."""

import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tools import prose, stored
from tools.stored import MARK


def code(source, *, shows=True, **metadata):
    outputs = [new_output("stream", text="7")] if shows else []
    return new_code_cell(source, outputs=outputs, metadata=metadata)


PARAMETERS = code("snr = 15\nn_jobs = 1", shows=False, tags=["parameters"])


def paragraphs(*cells):
    cells = [new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    notebook = prose.readable(new_notebook(cells=cells), {"rate": "0.02"})
    nbformat.validate(notebook)
    texts = [cell.source for cell in notebook.cells[1:] if cell.cell_type == "markdown"]
    return "\n\n".join(texts).split("\n\n")


def test_only_the_text_about_a_result_that_a_rerun_can_change_is_marked():
    figure = {"figure": {"name": "fig-6", "caption": "At 15 dB."}}
    assert paragraphs(
        "Theory.\n\nIt is\n{glue:text}`rate`.",
        PARAMETERS,
        code("print(snr)", mystnb=figure),
        "It wins.\n\n$$\na\n$$\n\nwhich is all.\n\n- Here.\n\n%general\nIn general.",
        code("print(snr + 1)"),
        "It loses.\n\n## Next\n\nMore theory.\n\n%stored\nWe used 15 dB.",
        code("print(7)"),
        "Seven.\n\n```{dropdown} Solution\nHigher.\n```",
        code("print(2 * snr)"),
    ) == [
        "Theory.",
        f"{MARK} It is\n0.02.",
        f"> {stored.CAPTION_MARK} Figure 6. At 15 dB.",
        f"{MARK} It wins.",
        "$$\na\n$$",
        "which is all.",
        MARK,
        "- Here.",
        "In general.",
        f"{MARK} It loses.",
        "## Next",
        "More theory.",
        f"{MARK} We used 15 dB.",
        "Seven.",
        "<details><summary>Solution</summary>",
        f"{MARK} Higher.",
        "</details>",
    ]


def test_a_chapter_without_parameters_has_no_marks():
    assert paragraphs(code("print(globals())"), "It is {glue:text}`rate`.") == ["It is 0.02."]


@pytest.mark.parametrize(
    ("before", "varies"),
    [
        ("x = snr", True),
        ("y = snr\nx = [y * i for i in range(3)]", True),
        ("def f():\n    return snr\nx = f()", True),
        ("x = Run(globals())", True),
        ("x = []\nx.append(snr)", True),
        ("x = {}\nx['a'] = snr", True),
        ("x = 1\nx += snr\nx += 1", True),
        ("x = snr\nif flag:\n    x = 1", True),
        ("x = !echo {snr}", True),
        ("x = n_jobs", False),
        ("x = snr\nx = 1", False),
        ("def f(snr):\n    return snr\nx = f(1)", False),
        ("x = dict(snr=3)", False),
    ],
)
def test_a_parameter_is_followed_through_the_code(before, varies):
    notebook = new_notebook(cells=[PARAMETERS, code(before), last := code("print(x)")])
    assert (last.id in stored.varying_cells(notebook)) == varies


def test_every_work_can_be_cited():
    for key in re.findall(r"@\w+\{(.+),", (prose.BOOK / "refs.bib").read_text("utf-8")):
        text, _, work = paragraphs(f"{{cite:p}}`{key}`")
        assert re.fullmatch(r"\(\w[^{}\\]+\)", text)
        assert "None" not in text + work


def test_references_are_written_out_and_solutions_stay_folded():
    text, summary, answer, end, _, work = paragraphs(
        "By {cite:t}`zheng2017` {cite:p}`zheng2017`, {doc}`rerunning` and [](rerunning.md).\n\n"
        "% a comment\n```{dropdown} Solution\nIt is $x$.\n```"
    )
    title = "“Rerunning a figure”"
    assert text == f"By Zheng et al. (2017) (Zheng et al., 2017), {title} and {title}."
    assert [summary, answer, end] == [
        "<details><summary>Solution</summary>",
        "It is $x$.",
        "</details>",
    ]
    assert work.endswith("https://arxiv.org/abs/1706.03151")
