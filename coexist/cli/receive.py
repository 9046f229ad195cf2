"""``coexist receive``: remove the radars from the blocks in a file."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from coexist.paper.weights import RECIPES
from coexist.receivers.methods import DEFAULT, METHODS
from coexist.support import checks
from coexist.support.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a .npz or .mat file with received, channel (or channel_matrix) and noise_var, and "
        "optionally dictionary, constellation, subcarriers, fft_size and symbols",
    )
    parser.add_argument(
        "-m",
        "--method",
        help=f"{', '.join(METHODS)} (default: {DEFAULT})",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="the .npz or .mat file to write (default: NAME_clean.npz or .mat, in this folder)",
    )
    parser.add_argument(
        "--recipe",
        help="for cs-l1, cs-an and known-delays: printed, closest, calibrated or refit (default)",
    )
    parser.add_argument(
        "--delays",
        metavar="D1,D2",
        help="the radars' delays as fractions of the block, for known-delays, which this selects "
        "(default: the file's variable delays)",
    )
    parser.add_argument(
        "--blocks-in",
        metavar="rows|columns",
        help="where the blocks of received lie, if the shapes do not settle it",
    )
    parser.add_argument(
        "-j", "--jobs", type=int, default=-1, help="most worker processes (default: one a core)"
    )


def main(args: argparse.Namespace) -> int:
    """Run the command. Return 0, or 1 if the output was written but some blocks failed."""
    from coexist.files import batch, load_block_file, output, summary

    if args.jobs < 1 and args.jobs != -1:
        raise ValueError(f"--jobs must be at least 1, or -1 for every core, got {args.jobs}")
    method = None if args.method is None else checks.choice("method", args.method, METHODS)
    options: dict[str, Any] = {}
    if args.delays is not None:
        if method not in (None, "known-delays"):
            raise ValueError(f"--delays is only for --method known-delays, not {method}")
        method, options["delays"] = "known-delays", _numbers(args.delays)
    if method in ("cs-l1", "cs-an", "known-delays"):
        options["recipe"] = checks.choice("recipe", args.recipe or "refit", RECIPES)
    elif args.recipe is not None:
        raise ValueError("--recipe needs --method cs-l1, cs-an or known-delays")
    path = output.destination(source := args.file.expanduser(), args.output)

    from_file = method == "known-delays" and args.delays is None
    with warnings.catch_warnings(action="ignore", category=checks.InputWarning):  # in the summary
        loaded = load_block_file(args.file, blocks_in=args.blocks_in, with_delays=from_file)
    if from_file and loaded.delays is None:
        raise ValueError(f"known-delays needs --delays, or a variable delays in {args.file}")
    output.check_room(path, loaded)
    method, recipe = method or loaded.default_method, options.get("recipe", "")
    say(*summary.describe(loaded))
    print(f"Method: {method}{f', {recipe}' if recipe else ''}.", flush=True)

    outcomes = batch.receive_all(loaded, method, n_jobs=args.jobs, progress=True, **options)
    table = output.tabulate(loaded, outcomes, method, recipe)
    output.save(path, table | {"input_id": output._input_id(source, path.parent)})
    say(*summary.summarise(loaded, outcomes))
    if not args.output and path != (usual := output.default_name(source)):
        say(f"Warning: {usual} is the result of another input, and is left as it is.")
    say(f"Wrote {path}")
    return int(table["failed"].any())


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--delays must be numbers, such as 0.12,0.4, got {text!r}") from None
