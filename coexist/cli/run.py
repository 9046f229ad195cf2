"""``coexist run``: rerun a chapter through papermill, with every parameter checked first."""

import argparse
import builtins
import json
import logging
import os
import re
import signal
import sys
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from coexist.cli.chapters import Chapter, check_known, load_chapter
from coexist.cli.values import Text, read_file, read_value
from coexist.support.saving import atomic_file
from coexist.support.terminal import printable

NOTE = (
    "Rerun by `coexist run`. The outputs are this run's. Text marked “About the stored run” "
    "describes the book's own run, with no parameter changed."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("chapter", metavar="NAME", help="a chapter, as `coexist list` names it")
    parser.add_argument(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("KEY", "VALUE"),
        help="set a parameter, as in -p trials 1e3 -p snr_db 10,15; overrides the file",
    )
    parser.add_argument("-f", "--file", type=Path, metavar="FILE.yaml", help="read parameters")
    parser.add_argument("-o", "--output", metavar="DIR", help="default: results/NAME")
    # argparse takes -5 for a value, but -5,0 and -1e-3 for options, and has no public way to say.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")


def main(args: argparse.Namespace) -> int:
    """Run the chapter, and print the paths of the files that it wrote."""
    chapter = load_chapter(args.chapter)
    settings = read_file(args.file) if args.file else {}
    parameters = _overridden(chapter, settings, args.parameter)
    folder = Path(args.output or parameters.get("output_dir") or f"results/{chapter.name}")
    folder = folder.expanduser()
    notebook = folder / chapter.path.name
    if notebook.resolve() == chapter.path.resolve():
        raise ValueError(f"{folder} holds the book's own notebooks; choose another folder with -o")
    if "output_dir" in chapter.parameters:
        parameters["output_dir"] = str(folder.resolve())
    folder.mkdir(parents=True, exist_ok=True)

    before = _modified_times(folder)
    try:
        status = _execute(chapter, parameters, notebook)
    finally:
        _spell_infinity(notebook)
    if status == 0:
        for path, modified in _modified_times(folder).items():
            if before.get(path) != modified:
                print(f"Wrote {printable(path)}")
    return status


def read_parameters(chapter: Chapter, settings: dict[str, Text]) -> dict[str, Any]:
    """Check the names in `settings`, and give each value the type of its default."""
    for name in settings:
        check_known("parameter", name, chapter.parameters)
    return {
        name: read_value(name, text, chapter.parameters[name].default)
        for name, text in settings.items()
    }


def _overridden(
    chapter: Chapter, settings: dict[str, Text], options: list[list[str]]
) -> dict[str, Any]:
    """Read a file's settings and then each -p. A mapping gains keys, and the rest is replaced."""
    parameters = read_parameters(chapter, settings | {name: text for name, text in options})
    for name, value in parameters.items():
        if isinstance(value, dict):
            texts = [settings.get(name, {}), *(text for key, text in options if key == name)]
            value = {k: v for text in texts for k, v in read_value(name, text, {}).items()}
            parameters[name] = value
    for key in parameters.get("scenario") or {}:
        from coexist.experiments.impairments import ImpairedScenario

        check_known("scenario key", key, [field.name for field in fields(ImpairedScenario)])
    return parameters


def _modified_times(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in sorted(folder.iterdir()) if path.is_file()}


def _execute(chapter: Chapter, parameters: dict[str, Any], notebook: Path) -> int:
    import nbformat
    import papermill
    from nbclient.exceptions import DeadKernelError

    from coexist.cli.kernel import OwnKernelManager

    def show_cell(cell: Any, cell_index: int) -> None:
        print(f"Running {chapter.name}, cell {cell_index + 1}", end="\r", file=sys.stderr)

    os.environ["COEXIST_PROGRESS"] = "1"  # the kernel's stderr is no terminal, but reaches one
    # Apple's Accelerate takes its number of threads only from here, before NumPy is imported.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    for stop in (signal.SIGINT, signal.SIGTERM):  # Ctrl-C, and how a batch system ends a job
        signal.signal(stop, _interrupt)
    try:
        executed = papermill.execute_notebook(
            _verbatim(chapter.path),
            _verbatim(notebook),
            parameters,
            progress_bar=False,
            stderr_file=sys.stderr,
            kernel_manager_class=OwnKernelManager,
            on_cell_execute=show_cell,
        )
    except papermill.PapermillExecutionError as error:
        cause = error.evalue.strip().partition("\n")[0] or _failing_line(error.traceback)
        print(f"\n{chapter.name} failed: {error.ename}: {printable(cause)}", file=sys.stderr)
        print(f"The traceback is in {printable(notebook)}", file=sys.stderr)
        kind = getattr(builtins, error.ename, Exception)
        return 2 if issubclass(kind, ValueError | OSError) else 1  # bad input, or a wrong path
    except DeadKernelError:
        print(f"\n{chapter.name} failed: Python was killed, perhaps for memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nThe same command resumes a sweep from its saved blocks.", file=sys.stderr)
        raise
    print(file=sys.stderr)
    _tidy(executed)
    nbformat.write(executed, notebook)
    return 0


def _tidy(executed: Any) -> None:
    """Drop the frames of progress bars, and note where the notebook ran, for nbval."""
    from coexist.cli.plain import is_frame

    for cell in executed.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_frame(output)]
        elif cell.id == "note":
            cell.source = f"*{NOTE}*"
    executed.metadata["coexist"] = {"folder": str(Path.cwd())}


def _spell_infinity(notebook: Path) -> None:
    """Papermill records an infinite parameter as a bare Infinity, which JSON does not allow."""
    if notebook.is_file() and b"Infinity" in (text := notebook.read_bytes()):
        with suppress(ValueError):  # an interrupt left half a file
            content = json.loads(text, parse_constant=str)
            with atomic_file(notebook) as file:
                file.write(json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n")


def _interrupt(number: int, frame: object) -> None:
    """Unwind through papermill, which shuts the kernel down."""
    logging.disable()  # or asyncio reports the abandoned cell, with two tracebacks
    raise KeyboardInterrupt


def _verbatim(path: Path) -> str:
    """Keep papermill from reading a path as a template or as a URL."""
    return str(path.absolute()).replace("{", "{{").replace("}", "}}")


def _failing_line(traceback: list[str]) -> str:
    """Return the line that IPython marks last, which is all that a bare assert has to say."""
    uncoloured = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(traceback))
    return next(reversed(re.findall(r"(?m)^-*> +\d+ +(.*)", uncoloured)), "")
