"""All that `make test` does not compare as strictly as the rest, when it recomputes the book."""

from typing import Any

#: The cells that print timings, and so may be tagged nbval-ignore-output: for each chapter, a
#: piece of each such cell's code.
TIMED_CELLS: dict[str, list[str]] = {
    "soft": ["def milliseconds("],
    "speed": ["a step of ADMM takes"],
}

#: Figures by their `name`. `timed` names the axes that show a timing, which are not compared.
FIGURES: dict[str, dict[str, Any]] = {
    "fig-3": {"timed": ["panel 3, x"]},
}
