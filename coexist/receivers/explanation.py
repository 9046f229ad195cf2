"""One model's account of a block, and how well it predicts that block."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coexist.model.posterior import Posterior, symbol_posterior
from coexist.model.reception import Reception
from coexist.receivers.axes import widen
from coexist.receivers.beliefs import Beliefs


@dataclass(frozen=True, eq=False)
class Explanation:
    """A reception, with each symbol's observation less what all the others predict of the radars.

    Attributes:
        reception: What the model decided.
        points: The constellation.
        gains: Each symbol's gain, (M,).
        observed: Its observation, `gains` times the symbol plus an error, (M,).
        variance: The power that the model expects that error to have, (M,).
    """

    reception: Reception
    points: np.ndarray
    gains: np.ndarray
    observed: np.ndarray
    variance: np.ndarray

    @cached_property
    def _widened(self) -> tuple[np.ndarray, float]:
        return widen(self.points, self.observed, self.gains, self.variance)

    @property
    def score(self) -> float:
        """The log-likelihood of the observations, up to a constant that all models share."""
        return self._widened[1]

    @property
    def spread(self) -> float:
        """The typical power of an observation's error: the geometric mean, widened to fit."""
        return float(np.exp(np.log(self._widened[0]).mean()))

    @property
    def worst(self) -> float:
        """The largest squared miss of a decided symbol, over its variance."""
        miss = self.observed - self.gains * self.reception.symbols
        return float(np.max(np.abs(miss) ** 2 / self._widened[0]))

    @cached_property
    def _belief(self) -> Posterior:
        return symbol_posterior(self.points, self.observed, self.gains, self._widened[0])

    @cached_property
    def errors(self) -> float:
        """The share of the symbols with any gain that are expected to be wrong."""
        wrong = 1 - self._belief.probabilities.max(axis=0)[self.gains != 0]
        return float(wrong.sum() / max(len(wrong), 1))


def from_beliefs(reception: Reception, beliefs: Beliefs) -> Explanation:
    """Pair a reception with the observations that `beliefs` last decided from."""
    seen = beliefs.evidence
    return Explanation(
        reception, beliefs.block.constellation, beliefs.gains, seen.observed, seen.spread
    )
