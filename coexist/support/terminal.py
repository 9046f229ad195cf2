"""Keep a file's name or text from giving orders to the terminal."""

import unicodedata


def printable(text: object) -> str:
    r"""Spell out the characters that a terminal would obey or hide, line ends included.

    >>> print(printable("Zoë\x1b[2J\n"))
    Zoë\x1b[2J\n
    """
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in str(text)
    )


def say(*lines: object) -> None:
    """Print each line, made printable."""
    print(*map(printable, lines), sep="\n", flush=True)
