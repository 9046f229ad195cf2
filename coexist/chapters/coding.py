"""Would an error-correcting code remove the errors that a receiver leaves?

The code is 802.11's convolutional code of rate 1/2, decoded from hard decisions. A packet has as
many coded bits as a block. A sweep's blocks carry random bits, and a known scrambling sequence
turns any packet into those, so their wrong bits are ones that coded packets would really meet.
"""

import numpy as np
import pandas as pd

from coexist.chapters.scorecard import Claim, Finding, above, below, by_recipe, every
from coexist.experiments import metrics
from coexist.experiments.results import Results, select
from coexist.model import constellations
from coexist.model.block import Block
from coexist.model.reception import Reception
from coexist.paper.scenario import Truth
from coexist.recordings.wifi.standard import GENERATORS, TAIL_BITS
from coexist.recordings.wifi.trellis import viterbi

#: How the names of `wrong_bits` begin.
PREFIX = "bit_"
#: Blocks that an interleaver spans: 2 ms of the paper's signal.
DEPTH = 20
#: A link is sustained if it loses under this share of its packets.
SUSTAINED = 0.1


def wrong_bits(block: Block, truth: Truth, reception: Reception) -> dict[str, float]:
    """Return 1 for each bit that was received wrong and 0 for the others, as a sweep's measure."""
    points = block.constellation
    sent = constellations.labels(points)[constellations.nearest_index(points, truth.symbols)]
    return {f"{PREFIX}{i:03}": wrong for i, wrong in enumerate((sent != reception.bits).flat)}


def lost_packets(rows: pd.DataFrame, depth: int) -> np.ndarray:
    """Return the share of packets decoded wrongly, in each group of `depth` consecutive blocks.

    A group carries `depth` packets, whose coded bits are shuffled over all its blocks. `rows` are
    one receiver's, measured by `wrong_bits`. In a failed trial every bit is wrong.
    """
    wrong = rows.filter(regex=f"^{PREFIX}").to_numpy() != 0
    rng, length = np.random.default_rng(0), wrong.shape[1] // 2
    groups = wrong[: len(wrong) // depth * depth].reshape(-1, depth * 2 * length)
    shuffled = rng.permuted(groups, axis=1).reshape(-1, 2 * length)
    packets = rng.integers(2, size=(len(shuffled), length))
    packets[:, -TAIL_BITS:] = 0
    taps = np.array(GENERATORS)[:, None] >> np.arange(TAIL_BITS, -1, -1) & 1
    lost = []
    for packet, flips in zip(packets, shuffled, strict=True):
        coded = np.stack([np.convolve(packet, row)[:length] & 1 for row in taps], axis=1).ravel()
        lost.append(np.any(viterbi(1 - 2 * (coded ^ flips).astype(np.float32), length) != packet))
    return np.reshape(lost, (-1, depth)).mean(axis=1)


def loss(results: Results, method: str, recipe: str, depth: int = DEPTH) -> metrics.Estimate:
    """Return a receiver's share of lost packets at all points, with an interval over groups."""
    rows = select(results.rows, method=method, recipe=[recipe, ""])
    return metrics.error_rate(lost_packets(rows, depth))


def claim(results: Results) -> Claim:
    """Judge the paper's last remark on Figure 6, from blocks at SIR -5 dB."""

    def find(recipe: str) -> Finding:
        return every(
            below(loss(results, "cs-an", recipe), SUSTAINED, "CS-AN"),
            above(loss(results, "cs-l1", recipe), SUSTAINED, "CS-L1"),
            above(loss(results, "direct", recipe), SUSTAINED, "direct"),
        )

    return by_recipe(
        "a-code-sustains-only-cs-an",
        "There, a code saves only CS-AN's link",
        f"with a rate-1/2 code interleaved over {DEPTH} blocks, the share of packets lost is "
        f"below {SUSTAINED} with CS-AN, and above that with the others",
        **{recipe: find(recipe) for recipe in set(results.rows["recipe"]) - {""}},
    )
