"""Carry a cell's results into the book's prose and scorecard, so that none is typed in."""

HOLDS = "holds"
HOLDS_WITH_CHANGES = "holds with these changes"
DOES_NOT_HOLD = "does not hold as we read it"


def glue(name: str, text: str) -> None:
    """Store text for MyST-NB's ``{glue:text}`` role.

    This writes the same hidden output as `myst_nb.glue`, which would make every rerun of a chapter
    depend on Sphinx.
    """
    from IPython.display import display

    prefix = "application/papermill.record/"
    scrap = {"name": name, "mime_prefix": prefix}
    display({f"{prefix}text/plain": repr(text)}, raw=True, metadata={"scrapbook": scrap})


def say(text: str) -> None:
    """Show a sentence about the run's own results, as Markdown. A rerun writes it anew."""
    from IPython.display import display

    display({"text/markdown": text}, raw=True)


def claim(name: str, measured: str, *, as_printed: bool, with_changes: bool = False) -> None:
    """Judge one of the paper's claims, print the verdict, and store it for the scorecard.

    Args:
        name: The scorecard reads ``NAME-measured`` and ``NAME-verdict``.
        measured: What was measured, with its interval.
        as_printed: Whether the claim is true of the method as the paper prints it.
        with_changes: Whether it is true after the changes that the scorecard names.
    """
    verdict = HOLDS if as_printed else HOLDS_WITH_CHANGES if with_changes else DOES_NOT_HOLD
    print(f"{verdict.capitalize()}: {measured}")
    glue(f"{name}-measured", measured)
    glue(f"{name}-verdict", verdict)
