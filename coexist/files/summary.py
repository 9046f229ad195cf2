"""Say in plain words what was read, what was found, and whether to trust it."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from coexist.files.batch import Outcome
from coexist.files.blocks import BlockFile
from coexist.model import constellations
from coexist.model.reception import Reception, noise_overstated

#: A residual of four times `noise_var`: more than chance or a rough noise estimate explains.
FAR_ABOVE_NOISE_DB = 6.0
# A saved symbol stands for a constellation point if it is this near, relative to the points' rms.
# That allows for single precision and for typing 0.71, and is below half of 4096-QAM's spacing.
_SYMBOL_TOLERANCE = 0.01
_MOST_LISTED = 8


def describe(recording: BlockFile) -> Iterator[str]:
    """Yield lines on how the file was understood."""
    block = recording.blocks[0]
    points, size = block.constellation, len(block.received)
    waveforms = 0 if block.dictionary is None else block.dictionary.shape[1]
    parts = [
        f"{_counted(len(recording.blocks), 'block')} of {_counted(size, 'subcarrier')}",
        (constellations.name_of(points) or f"a constellation of {len(points)} points")
        + ("" if "constellation" in recording.used else " (assumed)"),
        f"a dictionary of {_counted(waveforms, 'waveform')}" if waveforms else "no dictionary",
    ]
    if block.channel.ndim == 2:
        parts.append(f"a channel matrix for {block.channel.shape[1]} symbols")
    yield f"Read {', '.join(parts)}."
    low, high = block.subcarriers.min(), block.subcarriers.max()
    if "subcarriers" not in recording.used:
        yield f"Subcarriers: assumed to run from {low} to {high}, in the order of fftshift."
    if recording.renumbered:
        yield f"Subcarriers: read as FFT bins, and renumbered from {low} to {high}."
    if recording.ignored:
        yield f"Ignored: {recording.ignored}."


def summarise(recording: BlockFile, outcomes: Sequence[Outcome]) -> Iterator[str]:
    """Yield lines on the results. Blocks are counted from 1."""
    good = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Reception)}

    def some(indices: list[int]) -> str:
        numbers = ", ".join(str(index + 1) for index in indices[:_MOST_LISTED])
        more = ", ..." if len(indices) > _MOST_LISTED else ""
        return f"{len(indices)} of {_counted(len(outcomes), 'block')} (no. {numbers}{more})"

    models = Counter(reception.method for reception in good.values()).most_common()
    yield f"Used: {', '.join(f'{name} in ' + _counted(n, 'block') for name, n in models)}."
    radars = [len(reception.delays) for reception in good.values()]
    if any(radars):
        among = _counted(len(good), "block")
        yield f"Radars found: {sum(radars)}, in {np.count_nonzero(radars)} of {among}."
    excess = np.median([reception.excess_db for reception in good.values()])
    yield f"Residual: {round(excess, 1) + 0:+.1f} dB relative to noise_var (median)."
    if erased := sum(int(reception.erased.sum()) for reception in good.values()):
        yield f"Erased: {_counted(erased, 'symbol')} with zero channel gain."
    if recording.symbols is not None:
        decided = np.array([reception.symbols for reception in good.values()])
        yield _error_rate(recording.blocks[0].constellation, recording.symbols[list(good)], decided)

    yield from (f"Warning: {doubt}" for doubt in recording.doubts)
    if alarms := [index for index, reception in good.items() if reception.alarm]:
        yield (
            f"Warning: no model of the interference fits {some(alarms)}, marked as alarm in the "
            "output. Expect more than 5% of their symbols to be wrong."
        )
    if unsettled := [index for index, reception in good.items() if not reception.converged]:
        yield f"Warning: {some(unsettled)} did not converge; the last decisions were kept."
    if loud := [index for index, found in good.items() if found.excess_db > FAR_ABOVE_NOISE_DB]:
        yield (
            f"Warning: in {some(loud)} the residual lies far above the noise, by more than "
            f"{FAR_ABOVE_NOISE_DB:g} dB. Interference is left, noise_var is too low, or channel or "
            "constellation is wrong, perhaps only in scale."
        )
    if quiet := [i for i, found in good.items() if noise_overstated(recording.blocks[i], found)]:
        yield (
            f"Warning: in {some(quiet)} the residual lies far below noise_var. Save the noise "
            "power on one subcarrier, in the units of received squared: not in dB, and not the SNR."
        )
    if failed := [index for index in range(len(outcomes)) if index not in good]:
        yield (
            f"Warning: the receiver failed on {some(failed)}, marked as failed in the output and "
            f"left out above. The first cause: {outcomes[failed[0]]}"
        )


def _error_rate(points: np.ndarray, sent: np.ndarray, decided: np.ndarray) -> str:
    """Score the decisions wherever the file's symbol is a point; pilots and nulls may not be."""
    nearest = constellations.nearest(points, sent.ravel())
    scored = abs(sent.ravel() - nearest) ** 2 <= _SYMBOL_TOLERANCE**2 * np.mean(abs(points) ** 2)
    total, wrong = int(scored.sum()), int(np.sum(scored & (nearest != decided.ravel())))
    if 2 * total < sent.size:
        return (
            "Warning: no SER, because most of symbols are not points of the constellation. "
            "Save the complex values sent, and their points or name as constellation."
        )
    others = f"; {sent.size - total} more are not constellation points" if total < sent.size else ""
    return f"SER: {wrong / total:.3g} ({wrong} of {_counted(total, 'symbol')} wrong{others})."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
