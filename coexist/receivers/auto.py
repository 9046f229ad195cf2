"""The default receiver: try the models of a radar in turn, and keep the one that predicts best.

Every model observes each symbol with that symbol left out of its fit, so `Explanation.score` does
not reward a model for being flexible. The search stops at the first model that leaves nothing to
explain. The constants were chosen on blocks with seeds from 1,000,000.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from coexist.model.block import Block, altered
from coexist.model.reception import Reception
from coexist.receivers import _offsets, blind, soft
from coexist.receivers.bursts import instant_powers
from coexist.receivers.explanation import Explanation
from coexist.receivers.pulse import fit_pulses
from coexist.receivers.terms import fit_bursts
from coexist.support import checks

#: A later model must score this much higher to be preferred; closer scores say nothing of errors.
MARGIN = 8.0
# The pulse model chooses among many terms, which flatters its score by about this much. So does
# each radar's search for its delay.
PULSE_PRICE, RADAR_PRICE = 12.0, 8.0
#: With fewer `Explanation.errors` than the first, no other model could gain much. With more than
#: the second, a block is not taken to be free of radar, whatever `noise_var` says.
FEW_ERRORS, MANY_ERRORS = 2e-3, 0.1
# The residual matches `noise_var` within this many standard deviations of `excess_db`.
DEVIATIONS = 3.5
# An observation misses by this many times its variance, plus log N, in one good block of 400.
OUTLIER = 6.0
# From three radars up, this many unknowns for each sample under them suggest that they only
# imitate a pulse. Radars from the dictionary have about 0.3, and imitations 0.5 to 3.
CROWDED = 0.45
# So many radars may be hiding others, and may make wrong symbols look sure.
SEVERAL = 4
# Fresh searches of the dictionary, as (false_alarm, guesses), for many radars that hide each other.
SEARCHES = ((0.1, 12), (0.95, 6), (0.95, 12), (0.01, 3), (0.4, 9))
# A residual this many dB above `noise_var` is worth those searches, however sure the symbols seem.
LOUD_DB = 6.0
#: Radars are sought up to this many subcarriers off the carrier; the fit can follow them further.
MAX_OFFSET = 8.0
# Where bursts score within this of the dictionary, its radars may only be imitating an offset.
RIVAL = 30.0
# A first search with offsets gets this many passes, enough for four radars to show their worth.
TRIAL_PASSES = 12
#: In a second opinion, a model that scores this much lower has 1/e of the weight. Scores are too
#: sure to be taken at face value; from 15 to 30 the pooled LLRs predict their errors best.
TEMPERATURE = 20.0
# A bit that the other models outvote keeps an LLR of this size, so that its sign is still the bit.
FAINTEST_LLR = 0.01
#: The alarm needs these `Explanation.errors`, and observations whose errors are not within this
#: factor of `noise_var`.
ALARM_ERRORS, ALARM_SPREAD = 0.015, 2.0


def auto(
    block: Block, *, false_alarm: float = 0.05, max_radars: int = 16, max_iter: int | None = None
) -> Reception:
    """Remove the radars with the model that predicts the block best, and decide its symbols.

    The models are no radar, the block's dictionary if it has one, bursts, the dictionary with a
    carrier offset for each radar, and chirps or tones. Where the dictionary fits as it is, the
    answer is that of "soft".

    Args:
        block: Any block.
        false_alarm: As for "soft".
        max_radars: As for "soft".
        max_iter: As for "soft" and "blind"; by default each has its own.

    Returns:
        A `Reception` with `llr`, whose `method` names the model and whose `alarm` says that none
        fits. It has `delays` only for radars that were found in the dictionary, and
        `offsets` only if they were off the carrier.

    >>> from coexist import Scenario
    >>> block, truth = Scenario(n_radars=1, snr_db=20).draw(0)
    >>> wrong = replace(block, dictionary=Scenario().draw(1)[0].dictionary)
    >>> print(auto(block).method, auto(wrong).method, auto(wrong).alarm)
    soft blind False
    """
    limit = {} if max_iter is None else {"max_iter": checks.count("max_iter", max_iter)}
    options = {"false_alarm": false_alarm, "max_radars": max_radars, **limit}
    soft.check_options(false_alarm, max_radars)
    choice = _choose(block, options, limit)
    best, alarm = choice.best, False
    found = best.reception
    if abs(math.log(best.spread / block.working_noise_var)) > math.log(ALARM_SPREAD):
        llr, errors = choice.second_opinion()
        found, alarm = replace(found, llr=llr), max(errors, best.errors) > ALARM_ERRORS
    return replace(
        found, method=found.method if found.interference.any() else "direct", alarm=alarm
    )


class _Choice:
    """The explanations tried so far, and the best of them."""

    def __init__(self, first: Explanation) -> None:
        self.tried, self.best, self._paid = [first], first, 0.0

    def consider(self, other: Explanation | None, price: float = 0.0) -> None:
        """Prefer `other` if its score, less a price for its searching, is clearly higher."""
        if other is not None:
            self.tried.append(other)
            if other.score - price > self.best.score - self._paid + MARGIN:
                self.best, self._paid = other, price

    def second_opinion(self) -> tuple[np.ndarray, float]:
        """Return the best one's LLRs, weakened where the others disagree, and the errors expected.

        A fit that has absorbed some wrong symbols is sure of them, but another fit absorbs others.
        """
        best, llr = self.best, self.best.reception.llr
        assert llr is not None
        weights = special.softmax([one.score / TEMPERATURE for one in self.tried])
        chances = np.tensordot(weights, [one._belief.probabilities for one in self.tried], 1)
        pooled = replace(best._belief, log_odds=np.log(chances)).llr()
        support = np.maximum(np.sign(llr) * pooled, FAINTEST_LLR)
        right = chances[best._belief.likeliest, np.arange(len(llr))]
        return np.clip(llr, -support, support), float(1 - right[best.gains != 0].mean())


def _choose(block: Block, options: dict[str, Any], limit: dict[str, int]) -> _Choice:
    """Try the models from the cheapest up, given the options of "soft" and of "blind"."""

    def bursts(block: Block) -> Explanation:
        return blind.explain(block, **limit) if block.channel.ndim == 1 else fit_bursts(block)

    def search(known: Explanation, **changes: Any) -> Explanation:
        again = soft.explain(block, **options | changes)
        added = len(again.reception.delays) - len(known.reception.delays)
        choice.consider(again, RADAR_PRICE * max(added, 0))
        return again

    known = None if block.dictionary is None else soft.explain(block, **options)
    choice = _Choice(known or bursts(block))
    if known and (not _enough(block, known) or _crowded(block, known.reception)):
        choice.consider(rival := bursts(block))
        doubted = not _enough(block, known) or rival.score > known.score - RIVAL
        if doubted and _offsets.affordable(block.subcarriers):
            brief = min(limit.get("max_iter", TRIAL_PASSES), TRIAL_PASSES)
            trial = search(known, max_offset=MAX_OFFSET, max_iter=brief, attempts=[(False, 0)])
            if trial.score > max(known.score + MARGIN, rival.score - RIVAL):
                options = options | {"max_offset": MAX_OFFSET}
                done = trial.reception.converged and _enough(block, trial)
                known = trial if done else search(known)

    if not _enough(block, choice.best) and (pulses := fit_pulses(block)):
        choice.consider(pulses, PULSE_PRICE)
        if choice.best.errors > FEW_ERRORS and not _enough(block, choice.best):
            rest = bursts(altered(block, received=block.received - pulses.reception.interference))
            if rest.reception.interference.any():
                choice.consider(fit_pulses(block, rest), 2 * PULSE_PRICE)

    for false_alarm, guesses in SEARCHES:
        best = choice.best
        lost = best.errors > ALARM_ERRORS or best.reception.excess_db > LOUD_DB
        if not known or _enough(block, best) or not (lost or len(best.reception.delays) >= SEVERAL):
            break
        search(known, false_alarm=false_alarm, attempts=[(False, guesses)] * 3)
    return choice


def _enough(block: Block, found: Explanation) -> bool:
    """Whether no other model is worth its time."""
    size, reception = len(block.received), found.reception
    radar = reception.interference.any()
    if radar and "blind" in reception.method:  # bursts fit much, without being the best at it
        return found.errors < FEW_ERRORS
    if abs(reception.excess_db) < DEVIATIONS * 4.3 / math.sqrt(size):
        return found.errors < MANY_ERRORS * (3 if radar else 1)
    sure = found.errors < FEW_ERRORS and len(reception.delays) < SEVERAL
    return sure and found.worst < math.log(size) + OUTLIER


def _crowded(block: Block, reception: Reception) -> bool:
    """Whether the radars found have nearly as many unknowns as the samples that they cover."""
    if len(reception.delays) < 3:
        return False
    offsets = block.subcarriers - block.subcarriers.min()
    totals = np.sort(instant_powers(reception.interference, offsets, offsets.max() + 1)).cumsum()
    covered = np.mean(totals > 0.01 * totals[-1]) * len(offsets)
    return reception.coefficients.size + len(reception.delays) / 2 > CROWDED * covered
