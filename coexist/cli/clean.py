"""``coexist clean``: remove the radars from a recording of I/Q samples."""

import argparse
import re
import signal
import threading
from contextlib import ExitStack

from coexist.recordings.cleaning import REMOVALS, STANDARDS
from coexist.support import checks
from coexist.support.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="SigMF, two-channel WAV, .sdriq, .iq.tar, .npy, .npz, .mat, CSV, or headerless I/Q",
    )
    parser.add_argument(
        "--standard",
        metavar="wifi",
        help="also decode 802.11a/g packets, which improves the cleaning, and write a pcap",
    )
    parser.add_argument(
        "--channel-offset",
        metavar="HZ",
        default="0",
        help="from the recording's centre to the standard's channel, as 10e6 or -10M (default: 0)",
    )
    # argparse takes -10 for a value, but -10e6 and -10M for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument(
        "--remove",
        metavar="|".join(REMOVALS),
        default=REMOVALS[0],
        help="only radars (default), or also pulses that look like the link's own signal",
    )
    parser.add_argument("--rate", help="samples a second, as 20e6 or 20M (default: the file's)")
    parser.add_argument(
        "--format",
        help="of headerless I/Q, by SigMF's name: cu8 (rtl_sdr), ci8 (HackRF), ci16_le (USRP), "
        "cf32_le (GNU Radio) and so on; it overrules SigMF's and WAV's",
    )
    parser.add_argument(
        "--variable", metavar="NAME", help="the array to read, if a .npz or .mat file has several"
    )
    parser.add_argument("--swap-iq", action="store_true", help="exchange I and Q while reading")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="write OUT.sigmf-data, OUT.sigmf-meta, OUT.png and, with a standard, OUT.pcap "
        "(default: NAME_clean, in this folder)",
    )


def main(args: argparse.Namespace) -> int:
    """Run the command, and return 0."""
    from coexist.recordings import iq
    from coexist.recordings.iq.opening import parse_offset
    from coexist.recordings.iq.summary import describe

    standard = (
        None if args.standard is None else checks.choice("standard", args.standard, STANDARDS)
    )
    remove = checks.choice("--remove", args.remove, REMOVALS)
    if (offset := parse_offset(args.channel_offset)) and not standard:
        raise ValueError("--channel-offset says where a standard's channel lies; add --standard")
    options = {name: getattr(args, name) for name in ("rate", "format", "variable", "swap_iq")}
    with ExitStack() as stack:
        # Being killed, or losing the terminal, must delete the unfinished outputs as Ctrl-C does.
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            in_main = threading.current_thread() is threading.main_thread()
            if number and in_main and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        source = stack.enter_context(iq.opened(args.file, **options))
        outputs = iq.Outputs(source, args.output, packets=standard is not None)
        say(*describe(source))
        summary, _ = iq.clean_source(
            source, standard, outputs, progress=True, remove=remove, channel_offset=offset
        )
    say(*summary.lines())
    if outputs.old_pcap:
        say(f"Warning: {outputs.old_pcap} is not from this run, which had no --standard.")
    say(f"Wrote {', '.join(map(str, outputs.paths.values()))}")
    return 0
