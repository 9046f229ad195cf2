"""The soft receiver, which is this project's and not the paper's.

It passes means and variances between the symbols (`beliefs`) and the radars (`radar_fit`), and adds
or removes a radar by a test with a set false-alarm rate (`detection`). This file is the schedule.
Its constants were chosen on blocks with seeds from 1,000,000, which no figure or test uses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from coexist.model.block import Block
from coexist.model.constellations import squared_spacing
from coexist.model.reception import Reception, conclude
from coexist.receivers.beliefs import beliefs_about, energy
from coexist.receivers.detection import LEAST_COST, Candidate, Detector
from coexist.receivers.explanation import Explanation, from_beliefs
from coexist.receivers.radar_fit import Fit, Radars
from coexist.support import checks

# A block is tested on every pass, so one test gets only this share of the false-alarm rate.
TEST_SHARE = 0.5
# A radar no stronger than the third highest peak that noise would make is dropped at once.
HOPELESS = 3.0
# A radar on the threshold would come and go for ever, so each visit divides the level by this.
STRICTER = 10
# Below these values of `Beliefs.change`, the symbols are calm enough to judge by, and are settled.
CALM, SETTLED = 0.1, 0.01
# The delays are settled when `Fit.stride` is below this: a step of half a standard deviation.
SETTLED_STRIDE = 0.3
# A delay step whose linearisation error is above this share of the cost would pose as a radar.
LARGEST_BEND = 0.1
# Steps that a merged pair of radars gets to find its delay and power before it is judged.
MERGE_STEPS = 3
# Passes to wait for calm, or for a small step, before acting without it.
PATIENCE = 3
# An attempt still running after this many passes may be oscillating, so its updates are damped.
UNDAMPED_PASSES, DAMPING = 15, 0.3
# An attempt has failed if it leaves this many times the stated noise, and this share of symbols in
# doubt. Both are needed: an understated noise power gives the first, and a low SNR the second.
FAILED_NOISE, FAILED_DOUBT = 2.0, 1e-3
# With many unknowns a fit can be sure of wrong symbols, so this excess is a failure by itself.
GROSS_NOISE = 8.0
# In place of a refuted `noise_var`, this share of the points' squared spacing: 18 dB for QPSK.
CLEAN_NOISE = 0.008
# The attempts, as (sparse radars, guesses). A guess is a radar added without passing the test.
ATTEMPTS = ((False, 0), (True, 0), (False, 6), (False, 6), (False, 6))
# What a radar must add to an attempt's log-likelihood: about what the best peak of noise adds.
RADAR_PRICE = 15.0


def soft(
    block: Block, *, false_alarm: float = 0.05, max_radars: int = 16, max_iter: int = 200
) -> Reception:
    """Find the radars and the symbols' probabilities together.

    Args:
        block: It needs a dictionary. Its `noise_var` is only a starting point.
        false_alarm: The most that the probability of reporting a radar in a block with none may
            be. A smaller value misses more of the weakest radars.
        max_radars: The most radars to report. Fewer are allowed if their unknowns would take more
            than two thirds of the subcarriers.
        max_iter: The most passes, over all attempts. A typical block takes six.

    Returns:
        A `Reception` whose `llr` holds log P(bit = 0) / P(bit = 1) for each of its `bits`.

    >>> from coexist import Scenario
    >>> block, truth = Scenario(sir_db=-20).draw(0)
    >>> reception = soft(block)
    >>> print(sum(reception.symbols != truth.symbols), abs(reception.delays - truth.delays) < 1e-4)
    0 [ True  True]
    """
    return explain(block, false_alarm, max_radars, max_iter).reception


def check_options(false_alarm: float, max_radars: int) -> tuple[float, int]:
    """Return these two options of `soft` as plain numbers, or refuse them."""
    false_alarm = checks.positive("false_alarm", false_alarm)
    if false_alarm >= 1:
        raise ValueError(f"false_alarm must be a probability below 1, got {false_alarm:g}")
    return false_alarm, checks.count("max_radars", max_radars, least=0)


def explain(
    block: Block,
    false_alarm: float = 0.05,
    max_radars: int = 16,
    max_iter: int = 200,
    attempts: Sequence[tuple[bool, int]] = ATTEMPTS,
    max_offset: float = 0.0,
) -> Explanation:
    """Run `soft`, and return its reception with the observations behind it."""
    false_alarm, max_radars = check_options(false_alarm, max_radars)
    max_iter = checks.count("max_iter", max_iter)
    if block.dictionary is None:
        raise ValueError("block has no dictionary, which the soft receiver needs; try 'blind'")

    search = _Search(block, TEST_SHARE * false_alarm, max_radars, max_iter, max_offset)
    best, least = None, math.inf
    for sparse, guesses in attempts:
        reception = search.attempt(sparse, guesses)
        search.doubt_stated_noise()
        misfit = len(block.received) * math.log(search.beliefs.noise)
        misfit += RADAR_PRICE * len(reception.delays)
        fruitless = guesses and misfit > least - 1
        if misfit < least:
            best, least = from_beliefs(reception, search.beliefs), misfit
        if fruitless or search.passes == max_iter or not search.failed():
            break
    assert best is not None
    return replace(best, reception=replace(best.reception, iterations=search.passes))


@dataclass
class _Attempt:
    """The state that lasts for one attempt."""

    guesses: int
    entry_level: float  # the false-alarm rate at which a radar is added
    gaussian: bool = True  # whether the data is still treated as Gaussian
    just_added: bool = False  # whether the last change added a radar that passed the test
    quiet: int = 0  # the passes since that change

    def steady(self, fit: Fit) -> bool:
        """Whether the last step of the delays was small enough to search its residual."""
        return fit.bend <= LARGEST_BEND * fit.cost or self.quiet >= PATIENCE


class _Test(NamedTuple):
    """What one pass decides about the number of radars."""

    weakest: float  # the chance that noise would explain as much as the weakest radar
    drop: bool
    new: Candidate | None = None
    passed: bool = False  # whether `new` passed the test, or is only a guess
    offset: float = 0.0  # the carrier offset at which it was found


class _Search:
    """The state that passes from one attempt to the next."""

    def __init__(
        self, block: Block, level: float, max_radars: int, max_iter: int, max_offset: float
    ) -> None:
        self.block, self.max_iter = block, max_iter
        self._adopt(Radars(block, max_offset))
        self.level = level / len(self.detectors)  # noise has a chance at each offset
        self.beliefs = beliefs_about(block)
        size, unknowns = len(block.received), 2 * len(self.radars.columns) + 1
        room = min(4 * size // (3 * unknowns), checks.MAX_ENTRIES // (size * unknowns))
        self.most = min(max_radars, max(room, 1))
        self.passes, self.used = 0, 0.0

    def _adopt(self, radars: Radars) -> None:
        self.radars = radars
        self.detectors = [Detector(radars, self.block.subcarriers, f) for f in radars.grid]
        self.detector = self.detectors[len(self.detectors) // 2]

    def doubt_stated_noise(self) -> None:
        """Replace a `noise_var` far above what an attempt left: it would pass any failure."""
        beliefs, block = self.beliefs, self.block
        if beliefs.noise < beliefs.stated_noise / GROSS_NOISE:
            spacing = squared_spacing(block.constellation) / block.symbol_energy
            beliefs.stated_noise = min(beliefs.noise, CLEAN_NOISE * spacing * block.signal_power)

    def failed(self) -> bool:
        """Whether so much is left unexplained that another attempt is worth its time."""
        limit = FAILED_NOISE if self.beliefs.doubt > FAILED_DOUBT else GROSS_NOISE
        return self.beliefs.noise > limit * self.beliefs.stated_noise

    def attempt(self, sparse: bool, guesses: int) -> Reception:
        """Start again from Gaussian data, which frees the radars from wrong decisions."""
        self.radars.sparse = sparse
        if not guesses:
            self.radars.clear()
        self._forget()
        # Enough to add and remove every radar, with a pass between, and then to settle.
        limit = min(3 * self.most + 20, self.max_iter - self.passes)
        converged = self._iterate(guesses, limit)
        self.used = self.radars.refit(self.beliefs, move=False).used
        shifted = len(self.detectors) > 1
        return conclude(
            self.block,
            self.block.constellation[self.beliefs.posterior.likeliest],
            delays=self.radars.delays,
            coefficients=self.radars.coefficients(),
            offsets=self.radars.offsets if shifted else None,
            interference=self.radars.spectrum() if shifted else None,
            unknowns=self.used,
            converged=converged,
            llr=self.beliefs.posterior.llr(),
            method="soft",
        )

    def _iterate(self, guesses: int, limit: int) -> bool:
        """Fit, test, and update the symbols, until nothing changes; return whether that came."""
        now = _Attempt(guesses, self.level)
        for step in range(1, limit + 1):
            fit = self._fit_radars()
            test = self._test_radars(fit, now)
            changed = test.drop or test.new is not None
            if now.gaussian and step <= limit // 2 and (changed or self._unsure(fit, now)):
                self._forget(test.new.share if test.new else 0.0)
            else:
                self._update_symbols(fit, now, damped=step > UNDAMPED_PASSES)
                if not changed and self._settled(fit, test, now):
                    changed = self._merge_twins()
                    if not changed:
                        return True
            now.quiet = 0 if changed else now.quiet + 1
            self._add_or_remove(fit, test, now)
        return False

    def _fit_radars(self) -> Fit:
        """Take one Gauss-Newton step on all the delays and coefficients."""
        fit = self.radars.refit(self.beliefs)
        self.passes, self.used = self.passes + 1, fit.used
        return fit

    def _test_radars(self, fit: Fit, now: _Attempt) -> _Test:
        """Judge whether the weakest radar should go, or else whether another should come."""
        calm = not now.gaussian and (self.beliefs.change < CALM or now.quiet >= PATIENCE)
        guessing = now.guesses > 0 and self.failed()
        weakest = self._weakest_chance(fit)
        drop = weakest > (self.level if calm and not guessing else HOPELESS)
        if drop or not now.steady(fit):
            return _Test(weakest, drop)
        guess = guessing and calm
        new, offset = self._find(fit, now.entry_level, guess)
        passed = new is not None and new.chance < now.entry_level
        if guess and not passed:
            now.guesses -= 1
            drop = new is None and len(self.radars) > 0  # makes room for the next guess
        return _Test(weakest, drop, new, passed, offset)

    def _unsure(self, fit: Fit, now: _Attempt) -> bool:
        """Whether the delays still move far, or a new radar has left the noise power stale."""
        overfitted = len(self.radars) > 0 and fit.cost < LEAST_COST * len(fit.residual)
        return (now.quiet == 0 and overfitted) or not now.steady(fit)

    def _update_symbols(self, fit: Fit, now: _Attempt, damped: bool) -> None:
        """Infer the symbols and the noise power from what the radars leave."""
        if now.gaussian:
            now.gaussian, now.quiet = False, 0
        self.beliefs.update(fit.residual, fit.directions, DAMPING * damped)

    def _settled(self, fit: Fit, test: _Test, now: _Attempt) -> bool:
        """Whether the estimates rest, every radar passes the test, and no guess is called for."""
        resting = self.beliefs.change < SETTLED and fit.stride < SETTLED_STRIDE
        return resting and not (test.weakest > self.level or (now.guesses and self.failed()))

    def _add_or_remove(self, fit: Fit, test: _Test, now: _Attempt) -> None:
        """Do what the test said."""
        if test.drop:
            self.radars.remove(int(fit.gains.argmin()))
            if now.just_added:
                now.entry_level /= STRICTER
            now.just_added = False
        elif test.new:
            self.radars.add(test.new.delay, test.new.waveform, test.offset)
            now.just_added = test.passed

    def _merge_twins(self) -> bool:
        """Replace two neighbours by one radar if that fits about as well; return whether it did.

        `Fit.gains` cannot tell: it is linear in the delays, and the survivor has far to move.
        """
        if (merged := self.radars.merged()) is None:
            return False
        for _ in range(MERGE_STEPS):
            cost = merged.refit(self.beliefs).cost
        gain = cost - self.radars.refit(self.beliefs, move=False).cost
        if self.detector.chance(gain / cost) < self.level:
            return False
        self._adopt(merged)
        return True

    def _weakest_chance(self, fit: Fit) -> float:
        """Return the chance that noise would explain as much as the weakest radar does."""
        if not len(self.radars):
            return 0.0
        gain = fit.gains.min()
        without = fit.cost + max(gain - len(self.radars.basis), 0)
        return self.detector.chance(gain / without if gain > 0 else 0.0)

    def _find(self, fit: Fit, level: float, guess: bool) -> tuple[Candidate | None, float]:
        """Return a radar and its offset, if there is room and it passes the test or is a guess."""
        if len(self.radars) >= self.most:
            return None, 0.0
        found = ((detector.search(self.beliefs, fit), detector) for detector in self.detectors)
        candidate, detector = max(found, key=lambda pair: pair[0].share)
        if not (candidate.chance < level or (guess and candidate.share > 0)):
            return None, 0.0
        # Two radars can hide each other's errors, so from the third on the search is thorough.
        if len(self.radars) >= 2 and not self.radars.sparse:
            candidate = detector.improve(candidate, self.beliefs, fit)
        return candidate, detector.offset

    def _forget(self, share: float = 0.0) -> None:
        """Treat the data as Gaussian, expecting a new radar to take `share` of what is left."""
        left = self.block.received - self.radars.spectrum()
        used = self.used if len(self.radars) else 0.0
        self.beliefs.forget((1 - share) * energy(left) / max(len(left) - used, 1))
