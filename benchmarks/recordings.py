"""Measure the cleaning on measured Wi-Fi packets, with simulated and measured pulses added.

The folder and those within it hold the captures, as NAME.dat of ci16_le at 20 MS/s, and the
measured pulses, as NAME.npz with `samples` and `sample_rate`. The book's chapter on lost packets
says where to fetch them. The tables are printed as Markdown.
"""

import argparse
import re
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, signal

import coexist
from coexist.experiments.results import select
from coexist.experiments.sweep import grid, sweep
from coexist.paper.scenario import complex_normal
from coexist.pulses.waveform import power
from coexist.recordings import simulated, survival
from coexist.recordings.wifi import frames
from coexist.recordings.wifi.standard import SAMPLE_RATE

#: The captures that were looked at while the method's constants were chosen.
TUNED = re.compile(r"dot11a_(12|24|48)mbps")
#: The captures' codes have rate 1/2 up to 16-QAM, so these rates with 3/4 are simulated.
SIMULATED = {"simulated QPSK": 18, "simulated 16-QAM": 36}
CODED = ["barker", "curved"]
ACK_BYTES = 14
#: A file longer than this many seconds is a whole recording, and no pulse.
LONGEST_PULSE = 2e-4
#: The awkward radars: each one's heading, and the number of its pulses in a recording.
AWKWARD = {
    "long chirps": ("chirps of 0.2 to 1 ms", 2),
    "tone": ("a steady tone", 1),
    "weak": ("pulses at the link's power", 8),
    "echoes": ("changing echoes", 8),
    "hopping": ("frequency hopping", 8),
    "fmcw": ("FMCW", 1),
}
#: The rows of uhd_chirps.npz that were received at one site.
ONE_SITE = slice(4, 7)
HEADINGS = {
    "erasures": "Erasures",
    "blanking": "Blanking",
    "zeroing": "Zeroing",
    "clean": "`clean`",
    "wifi": "with `wifi`",
    "true waveform": "True waveform",
}


def read_captures(folder: Path) -> dict[str, np.ndarray]:
    """Return each capture's samples."""
    paths = sorted(folder.rglob("dot11*.dat"))
    if not paths:
        raise SystemExit(f"{folder} holds no capture named dot11*.dat")
    return {p.stem: np.fromfile(p, "<i2").astype("f4").view("c8") for p in paths}


def read_pulses(folder: Path) -> dict[str, np.ndarray]:
    """Return each file's pulses at the fine rate, one a row, without the silence around them."""
    pulses = {}
    for path in sorted(folder.rglob("*.npz")):
        with np.load(path) as file:
            if not {"samples", "sample_rate"} <= set(file):
                continue
            rows, rate = np.atleast_2d(file["samples"]), float(file["sample_rate"])
        if rows.shape[1] < LONGEST_PULSE * rate:
            ratio = Fraction(simulated.FINE_RATE / rate).limit_denominator(500)
            fine = signal.resample_poly(rows, *ratio.as_integer_ratio(), axis=1)
            fine /= np.abs(fine).max(axis=1, keepdims=True)
            (heard,) = np.nonzero(np.abs(fine).max(axis=0) > 0.03)
            pulses[path.stem] = fine[:, heard[0] : heard[-1] + 1]
    return pulses


def data_packets(samples: np.ndarray) -> tuple[int, list[tuple[np.ndarray, bytes]]]:
    """Return a capture's highest rate and its packets at that rate, less the acknowledgements."""
    found = [
        (f.header[0].mbps, samples[max(f.start - 4, 0) : f.stop + 12], f.data)
        for f in frames.receive(samples)
        if f.header and f.data and len(f.data) > ACK_BYTES
    ]
    mbps = max((rate for rate, *_ in found), default=0)
    return mbps, [(x / np.sqrt(power(x).mean()), data) for rate, x, data in found if rate == mbps]


def table(header: Sequence[str], lines: Iterable[Sequence[object]], names: int = 1) -> str:
    """Return Markdown, with all but the first `names` columns set to the right."""
    rule = ["---"] * names + ["--:"] * (len(header) - names)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in [header, rule, *lines]) + "\n"


def share(rows: pd.DataFrame, method: str) -> float:
    """Return the share of the packets hit that a method read."""
    rows = select(rows, method=method)
    return rows["read"].sum() / rows["hit"].sum()


class Bench:
    """The captures and pulses of a folder, and sweeps over them."""

    def __init__(self, folder: Path, seed: int, n_jobs: int) -> None:
        self.captures, pulses = read_captures(folder), read_pulses(folder)
        self.waveforms = {name: rows for name, rows in pulses.items() if len(rows) == 1}
        self.chirps = pulses.get("uhd_chirps")
        packets = {name: data_packets(samples) for name, samples in self.captures.items()}
        self.packets = dict(sorted((p for p in packets.items() if p[1][0]), key=lambda p: p[1][0]))
        self.kinds, self.seed, self.n_jobs = [*simulated.KINDS, *self.waveforms], seed, n_jobs

    def draw(self, rng: np.random.Generator, capture: str, kind: str, **how: Any) -> tuple:
        """Draw one recording. "all" picks the capture or the kind at random."""
        capture = str(rng.choice(list(self.packets))) if capture == "all" else capture
        kind = str(rng.choice(self.kinds)) if kind == "all" else kind
        mbps, packets = self.packets.get(capture) or (SIMULATED[capture], [])
        waveform = self.waveforms.get(kind)
        kind = kind if waveform is None else "chirp"
        if self.chirps is not None and kind in ("one row", "one site"):
            rows = ONE_SITE if kind == "one site" else rng.integers(len(self.chirps))
            kind, waveform = "11-20 us", self.chirps[rows]
        return survival.draw(rng, kind=kind, mbps=mbps, packets=packets, waveform=waveform, **how)

    def run(self, trials: int, remedies: Iterable[str] = HEADINGS, **axes: Any) -> pd.DataFrame:
        """Return the rows of a sweep, by default with every remedy."""
        methods = survival.methods(list(remedies))
        how: dict[str, Any] = dict(trials=trials, seed=self.seed, n_jobs=self.n_jobs)
        rows = sweep(grid(**axes), methods, draw=self.draw, **how).rows
        if len(failed := rows[rows["failure"] != ""]):
            raise SystemExit(f"these trials failed:\n{failed.to_string()}")
        return rows

    def grouped(self, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Part the rows by their packets: tuned or untouched up to 16-QAM, 64-QAM, or simulated."""
        groups = dict.fromkeys(SIMULATED, "Simulated")
        for name, (mbps, _) in self.packets.items():
            groups[name] = "64-QAM" if mbps > 36 else "Tuned" if TUNED.match(name) else "Untouched"
        parts = dict(list(rows.groupby(rows["capture"].map(groups))))
        return {g: parts[g] for g in ("Tuned", "Untouched", "64-QAM", "Simulated") if g in parts}


def hit(rows: pd.DataFrame) -> int:
    """Return the number of packets hit."""
    return int(select(rows, method="wifi")["hit"].sum())


def by_packets(bench: Bench, cases: dict[str, pd.DataFrame]) -> str:
    """Return a line for each case and group of packets."""
    lines = [
        [f"{case}, {group}", hit(mine), *(f"{share(mine, method):.2f}" for method in HEADINGS)]
        for case, rows in cases.items()
        for group, mine in bench.grouped(rows).items()
    ]
    return table(["Pulses, packets", "Hit", *HEADINGS.values()], lines)


def awkward(bench: Bench, trials: int) -> str:
    """Return a line for each awkward radar: our share, of the packets hit, and zeroing's."""
    cases = [(heading, kind, pulses) for kind, (heading, pulses) in AWKWARD.items()]
    if bench.chirps is not None:
        cases += [
            ("a measured chirp, repeated", "one row", 6),
            ("three from one site, in turn", "one site", 6),
            ("a measured chirp, once", "one row", 1),
        ]
    lines = []
    for heading, kind, pulses in cases:
        how: dict[str, Any] = dict(capture=[*bench.packets, *SIMULATED], kind=kind, pulses=pulses)
        count = trials * (3 if kind in AWKWARD or pulses == 1 else 1)
        groups = bench.grouped(bench.run(count, ["zeroing", "wifi"], **how))
        lines.append([heading])
        for rows in groups.values():
            lines[-1].append(
                f"{share(rows, 'wifi'):.2f} ({share(rows, 'zeroing'):.2f}) n={hit(rows)}"
            )
    return table(["Radar", *groups], lines)


def by_power(rows: pd.DataFrame) -> str:
    """Return a line for each power, with the packets that our two methods saved and lost."""
    lines = []
    for level, mine in rows.groupby("power_db"):
        cells = {method: f"{share(mine, method):.2f}" for method in HEADINGS}
        for method in ("clean", "wifi"):
            saved, lost = select(mine, method=method)[["saved", "lost"]].sum().astype(int)
            cells[method] += f" (+{saved}, −{lost})"  # noqa: RUF001
        lines.append([f"{level:+g} dB", *cells.values()])
    return table(["Pulses", *HEADINGS.values()], lines)


def under_continuous_link(bench: Bench, trials: int) -> str:
    """Return by how much 30 pulses at +20 dB fall, within the band of a link that never pauses."""
    rng, falls = np.random.default_rng(bench.seed), {}
    for kind in bench.kinds:
        left = []
        for _ in range(trials):
            waveform = bench.waveforms.get(kind)
            gap = simulated.interval(kind if waveform is None else "chirp", rng)
            link = simulated.continuous_ofdm(rng, fft.next_fast_len(int(30.5 * gap * SAMPLE_RATE)))
            waveform = simulated.pulse(kind, rng) if waveform is None else waveform
            radar, _ = simulated.pulse_train(
                rng, waveform, len(link), start=1000.3, intervals=[gap], pulses=30
            )
            error = coexist.clean(link + radar, SAMPLE_RATE).samples - link
            band = np.abs(fft.fftfreq(len(link))) < 300 / 1024
            left.append(power(fft.fft(error)[band]).sum() / power(fft.fft(radar)[band]).sum())
        falls[kind] = -10 * np.log10(left)
    lines = [[kind, f"{np.median(x):.0f} dB", f"{x.min():.0f} dB"] for kind, x in falls.items()]
    return table(["Pulse", f"Median fall, of {trials}", "Least"], lines)


def false_pulses(bench: Bench, seconds: float) -> str:
    """Count the pulses found in recordings that hold none."""
    rng, size = np.random.default_rng(bench.seed), round(0.1 * SAMPLE_RATE)
    every = [samples for _, packets in bench.packets.values() for samples, _ in packets]

    def traffic(spread_db: float) -> np.ndarray:
        count = int(survival.BUSY * size / np.mean([len(packet) for packet in every]))
        gains = 10 ** (rng.choice([0, spread_db], count) / 20) * np.exp(
            2j * np.pi * rng.random(count)
        )
        chosen = [
            gain * every[i]
            for gain, i in zip(gains, rng.integers(len(every), size=count), strict=True)
        ]
        return simulated.spread(rng, chosen, size, survival.NOISE)[0]

    def repeated(make: Any) -> Iterator[np.ndarray]:
        return (make() for _ in range(round(seconds / 0.1)))

    cases = {
        "the captures as recorded": bench.captures.values(),
        "their packets, in air 70% busy": repeated(lambda: traffic(0)),
        "the same, with stations 30 dB apart": repeated(lambda: traffic(30)),
        "continuous OFDM": repeated(lambda: simulated.continuous_ofdm(rng, size)),
        "noise": repeated(lambda: complex_normal(rng, size)),
    }
    lines = []
    for name, found in cases.items():
        sizes, pulses = np.array(
            [(len(x), len(coexist.clean(x, SAMPLE_RATE).pulses)) for x in found]
        ).sum(axis=0)
        lines.append([name, f"{sizes / SAMPLE_RATE:.2g} s", pulses])
    return table(["With no radar", "Length", "False pulses"], lines)


def main() -> None:
    """Print every table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=3, help="trains for each capture and kind")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    args = parser.parse_args()
    bench = Bench(args.folder.expanduser(), args.seed, args.jobs)

    def show(title: str, text: str) -> None:
        print(f"**{title}**\n\n{text}", flush=True)

    captures, measured = list(bench.packets), list(bench.waveforms)
    print(f"Captures: {', '.join(captures)}. Measured pulses: {', '.join(measured) or 'none'}.\n")
    show("Awkward radars", awkward(bench, args.trials))
    trains = bench.run(args.trials, capture=captures, kind=bench.kinds, pulses=10)
    lone = bench.run(2 * args.trials, capture=captures, kind=bench.kinds, pulses=1)
    other = lone["kind"].isin([*CODED, *measured])
    cases = {"Train": trains, "One plain": lone[~other], "One complex": lone[other]}
    show("Trains and lone pulses", by_packets(bench, cases))
    levels = [-10, -5, 0, 5, 20, 40]
    mixed = bench.run(4 * args.trials, capture="all", kind="all", pulses=[1, 10], power_db=levels)
    show("From weak to strong", by_power(mixed))
    show("Under a continuous link", under_continuous_link(bench, max(args.trials // 2, 1)))
    show("False pulses", false_pulses(bench, args.trials / 2))


if __name__ == "__main__":
    main()
