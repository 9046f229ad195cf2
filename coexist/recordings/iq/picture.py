"""Draw a recording before and after cleaning, from the little that is kept of each stretch."""

from typing import IO, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from coexist.experiments import plots
from coexist.recordings.cleaning import Cleaned, Lost, Packet, Pulse

#: Samples in the spectrograms: 3.3 ms at 20 MS/s. In more, a pulse is thinner than a pixel.
WINDOW = 2**16
_COLUMNS, _FFT, _RANGE_DB = 600, 64, 55
_READ = {"color": plots.GREY, "label": "packet read"}
_LOST = {"facecolor": "white", "edgecolor": plots.RED, "hatch": "////", "label": "packet lost"}
_RESCUED = {"color": plots.GREEN, "label": "packet rescued"}


class Picture:
    """Keeps the peak amplitudes along the whole recording, and the samples of one window.

    The window is at the first rescued packet, or else the first pulse, lost frame or packet.
    """

    def __init__(self, length: int, rate: float) -> None:
        self.length, self.rate = length, rate
        self.stride = -(-length // _COLUMNS)
        self.peaks = np.zeros((2, -(-length // self.stride)))
        self.rank, self.start, self.window = -1, 0, np.zeros((2, 0), np.complex64)
        self.pulses: list[Pulse] = []
        self.packets: list[Packet] = []
        self.lost: list[Lost] = []
        self._last: tuple[list[Pulse], list[Packet], list[Lost]] = [], [], []

    def add(self, before: np.ndarray, cleaned: Cleaned) -> None:
        """Take in the next stretch, as it was read and as it was cleaned."""
        start, size = cleaned.start, len(before)
        edges = np.maximum(np.arange(-(start % self.stride), size, self.stride), 0)
        for row, samples in zip(self.peaks, (before, cleaned.samples), strict=True):
            columns = row[start // self.stride :][: len(edges)]
            np.maximum(columns, np.maximum.reduceat(abs(samples), edges), out=columns)

        rescued = [packet for packet in cleaned.packets if packet.rescued]
        sights: list[Any] = [[cleaned], cleaned.packets, cleaned.lost, cleaned.pulses, rescued]
        rank = max(rank for rank, found in enumerate(sights) if found)
        if rank > self.rank:
            first = max(min(sights[rank][0].start - start - WINDOW // 8, size - WINDOW), 0)
            shown = slice(first, first + WINDOW)
            self.rank, self.start = rank, start + first
            self.window = np.array([before[shown], cleaned.samples[shown]])
            # What began in the last stretch may reach into this one.
            self.pulses = [*self._last[0], *cleaned.pulses]
            self.packets = [*self._last[1], *cleaned.packets]
            self.lost = [*self._last[2], *cleaned.lost]
        self._last = list(cleaned.pulses), list(cleaned.packets), list(cleaned.lost)

    def save(self, file: IO[bytes], fields: dict[str, Any]) -> None:
        """Write a PNG in the book's style, with some text fields."""
        with mpl.rc_context():
            plots.use_style()
            self.draw(figure := Figure())
            text = {name: str(value) for name, value in fields.items()}
            figure.savefig(file, format="png", dpi=150, metadata=text)

    def draw(self, figure: Figure) -> None:
        """Draw on an empty figure that was made after `plots.use_style`."""
        size = self.window.shape[1]
        heights = [0.45, 1, 1] if size < self.length else [1, 1]
        figure.set_size_inches(7.5, 0.5 + 2.1 * sum(heights))
        *overview, before, after = figure.subplots(len(heights), height_ratios=heights)
        left, right = 1e3 * np.array([self.start, self.start + size]) / self.rate
        if overview:
            self._draw_overview(overview[0], left, right)

        edge, power = self.rate / 2e6, _decibels(_spectrograms(self.window))
        low = -edge * (1 + 1 / _FFT)  # the lowest bin is centred on the band's edge
        extent = (left, right, low, low + 2 * edge)
        for ax, values in zip((before, after), power, strict=True):
            look: dict[str, Any] = {"cmap": "cividis", "vmin": -_RANGE_DB, "vmax": 0}
            image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, **look)
            self._mark(ax, edge, _LOST if ax is before else _RESCUED)
            ax.set(xlim=(left, right), ylim=(-1.24 * edge, 1.17 * edge), ylabel="frequency (MHz)")
            ax.set_title("As recorded" if ax is before else "Cleaned", loc="left")
            ax.ticklabel_format(useOffset=False)
            ax.grid(False)
        before.tick_params(labelbottom=False)
        after.set_xlabel("time (ms)")
        figure.colorbar(image, ax=[before, after], label="power (dB)", aspect=35, pad=0.02)
        if self.pulses or self.packets or self.lost or overview:
            plots.legend(figure, columns=4)

    def _draw_overview(self, ax: Axes, left: float, right: float) -> None:
        edges = np.minimum(np.arange(self.peaks.shape[1] + 1) * self.stride, self.length)
        times, (before, after) = 1e3 * edges / self.rate, _decibels(self.peaks**2)
        floor = min(np.median(after) - 10, -20)
        ax.stairs(before, times, baseline=floor, fill=True, color=plots.ORANGE, label="as recorded")
        ax.stairs(after, times, baseline=floor, fill=True, color=plots.BLUE, label="cleaned")
        ax.axvspan(left, right, fill=False, linewidth=1.5, clip_on=False, label="shown below")
        ax.set(xlim=(0, times[-1]), ylim=(floor, 2), xlabel="time (ms)", ylabel="peak (dB)")
        ax.set_title("The whole recording", loc="left")

    def _mark(self, ax: Axes, edge: float, rescued_look: dict[str, Any]) -> None:
        """Put the pulses above the spectrogram, and the packets under it."""
        ms = 1e3 / self.rate
        if middles := [ms * (pulse.start + pulse.length / 2) for pulse in self.pulses]:
            heights = [1.09 * edge] * len(middles)
            ax.plot(middles, heights, "v", color=plots.RED, label="radar pulse")
        read, rescued = ([p for p in self.packets if p.rescued == value] for value in (False, True))
        groups: list[tuple[Any, Any]] = [(read, _READ), (rescued, rescued_look), (self.lost, _LOST)]
        for frames, look in groups:
            if bars := [(ms * frame.start, ms * frame.length) for frame in frames]:
                ax.broken_barh(bars, (-1.19 * edge, 0.13 * edge), linewidth=0.8, **look)


def _spectrograms(rows: np.ndarray) -> np.ndarray:
    """Return each row's power, by frequency from the lowest and then by time."""
    padded = np.pad(rows.astype(complex), ((0, 0), (_FFT // 2, _FFT // 2)))
    frames = sliding_window_view(padded, _FFT, axis=1)[:, :: _FFT // 4]
    power = abs(np.fft.fftshift(np.fft.fft(frames * np.hanning(_FFT)), axes=2)) ** 2
    count = power.shape[1]
    edges = np.linspace(0, count, min(count, _COLUMNS) + 1).astype(int)
    return np.add.reduceat(power, edges[:-1], axis=1).transpose(0, 2, 1) / np.diff(edges)


def _decibels(power: np.ndarray) -> np.ndarray:
    """Return decibels from the largest value, down to the picture's floor."""
    return 10 * np.log10(np.maximum(power / (power.max() or 1), 10 ** (-_RANGE_DB / 10)))
