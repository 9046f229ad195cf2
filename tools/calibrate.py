"""Find the factors in `coexist.paper.weights.FACTORS`, by one procedure for every method.

Run ``python tools/calibrate.py [METHOD RECIPE]``. From a common start, it moves to the best of the
eight neighbours on a lattice until none is better. The score is the geometric mean of the SER over
the settings below, on seeds that no figure or test uses.
"""

import itertools
import sys
from dataclasses import replace
from functools import cache

import numpy as np

from coexist import Block, Truth, receive
from coexist.experiments.sweep import Method, sweep
from coexist.paper.loop import working_dictionary
from coexist.paper.weights import FACTORS, scaled_weights

SEED = 1_000_000
TRIALS = {"calibrated": 8, "refit": 30}
SETTINGS = [
    {"snr_db": 8, "sir_db": 5},
    {"snr_db": 10, "sir_db": -5},
    {"snr_db": 15, "sir_db": -5},
    {"snr_db": 15, "sir_db": 5},
    {"snr_db": 18, "sir_db": 0, "n_radars": 3},
    {"snr_db": 15, "sir_db": 0, "n_waveforms": 2},
]
START, STEP = np.array([1.0, 1.6]), np.array([1.1, 1.4])
# The lattice's lowest error factors, 0.15 and 1.14. Below the first the SER has levelled off. Below
# the second gamma is under the noise, and the refit reports radars in blocks that have none.
LOWEST = {"calibrated": -7, "refit": -1}
# Added to each SER, so that one wrong symbol more or less in an easy setting does not decide.
FLOOR = 3e-3


def trial(
    block: Block, truth: Truth, *, receiver: str, recipe: str, radar: float, error: float
) -> dict[str, float]:
    dictionary = working_dictionary(block, receiver, recipe)[0]
    weights = scaled_weights(receiver, replace(block, dictionary=dictionary), radar, error)
    told = {"delays": truth.delays} if receiver == "known-delays" else {}
    reception = receive(block, receiver, recipe=recipe, weights=weights, **told)
    return {"ser": np.mean(reception.symbols != truth.symbols)}


def calibrate(receiver: str, recipe: str) -> tuple[float, ...]:
    @cache
    def score(place: tuple[int, int]) -> float:
        radar, error = START * STEP**place
        method = Method(trial, receiver=receiver, recipe=recipe, radar=radar, error=error)
        ser = sweep(SETTINGS, [method], trials=TRIALS[recipe], seed=SEED).table()["ser"].to_numpy()
        print(f"  ({radar:.2f}, {error:.2f}): SER {ser.round(4)}", flush=True)
        return np.log(ser + FLOOR).mean()

    radar_moves = [0] if receiver == "known-delays" else [0, -1, 1]
    place, best = None, (0, 0)
    while place != best:
        place = best
        moves = itertools.product(radar_moves, [0, -1, 1])
        best = min(((place[0] + a, max(place[1] + b, LOWEST[recipe])) for a, b in moves), key=score)
    return tuple((START * STEP**best).round(2).tolist())


if __name__ == "__main__":
    for key in [tuple(sys.argv[1:])] if sys.argv[1:] else FACTORS:
        print(f"{key}: {calibrate(*key)}", flush=True)
