"""The ways to read what the paper's simulation leaves open.

The printed weights do not follow the scale of the block, so each choice of units makes another
receiver. A `Reading` writes a block in its units, runs the printed recipe, and converts back.
"""

import itertools
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coexist.experiments import metrics
from coexist.experiments.trial import Method
from coexist.model.block import Block
from coexist.model.reception import Reception, conclude
from coexist.paper.scenario import Truth
from coexist.receivers.methods import receive
from coexist.support import checks

#: For each DFT, the scale of Phi and of D-bar, as powers of sqrt(N).
DFTS = {"plain": (0, 0), "unitary": (0, -1), "mixed": (1, 0)}
#: The first value of each is that of the "printed" recipe.
CHOICES = {
    "channel": ("unit-power", "unit-scatter"),
    "constellation": ("unit", "integer"),
    "dft": tuple(DFTS),
    "noise": ("subcarriers", "time"),
    "sir": ("subcarriers", "time"),
    "decide": ("correct", "subtract"),
    "solver": ("cg", "exact"),
}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """One reading of the paper. The default is the "printed" recipe as it stands.

    Attributes:
        channel: "unit-power" has rho^2 + sigma_h^2 = 1. "unit-scatter" has sigma_h = 1, or
            rho = 1 if there is no fading.
        constellation: "unit" symbols have energy 1. "integer" ones are 1 + i and its like.
        dft: "plain" is unnormalised, and A is its inverse. "unitary" is unitary throughout.
            "mixed" has the plain F and a unitary A.
        noise: Whether the sigma_w of the weights is that on the "subcarriers" or in "time".
        sir: Whether equation (43) takes the radars' energy on the "subcarriers" or in "time".
        decide: "correct" is rule (16), and "subtract" decides from the block less the radars.
        solver: CS-AN's: the paper's "cg" with its printed settings, or the "exact" optimum.
    """

    channel: str = "unit-power"
    constellation: str = "unit"
    dft: str = "plain"
    noise: str = "subcarriers"
    sir: str = "subcarriers"
    decide: str = "correct"
    solver: str = "cg"

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            vars(self)[name] = checks.choice(name, getattr(self, name), known)

    def simplest(self, method: str) -> "Reading":
        """Return the plainest reading in which `method` makes the same decisions as in this one.

        >>> Reading(dft="unitary", constellation="integer").simplest("cs-l1") == Reading()
        True
        """
        same = self
        if self.dft == "unitary":  # which changes no power
            same = replace(same, noise="subcarriers")
        if self.dft != "plain":  # the data's energy in (43) is then that in time
            same = replace(same, sir="subcarriers")
        if method != "cs-an" or self.solver == "exact":  # only CG's settings have units
            same = replace(same, constellation="unit")
        if method != "cs-an":  # whose lambda alone ignores the scale of the dictionary
            same = replace(same, solver="cg", dft="plain" if self.dft == "unitary" else self.dft)
        return Reading(sir=same.sir) if method == "direct" else same

    def receive(self, block: Block, truth: Truth, method: str) -> Reception:
        """Run "direct" or one of the paper's receivers on a block of a `Scenario`, in this reading.

        `truth` serves the simulation, and gives "known-delays" its delays. The result is in the
        units of `block`.
        """
        if truth.scenario is None or block.dictionary is None:
            raise ValueError("block and truth must come from Scenario.draw, which sets their units")
        root = np.sqrt(len(block.received))
        if self.simplest("direct").sir == "time":
            block = replace(block, received=block.received + (root - 1) * truth.interference)
        if method == "direct":
            return receive(block, method)

        gain, column = root ** np.array(DFTS[self.dft])
        noise = 1 / root if self.simplest(method).noise == "time" else 1.0
        if self.channel == "unit-scatter" and np.isfinite(truth.scenario.rice_ratio):
            gain *= np.hypot(1, truth.scenario.rice_ratio)
        symbol = np.sqrt(2) if self.constellation == "integer" else 1.0
        assert block.dictionary is not None
        written = replace(
            block,
            received=gain * symbol * block.received,
            channel=gain * block.channel,
            dictionary=column * block.dictionary,
            noise_var=(gain * symbol * noise) ** 2 * block.noise_var,
            constellation=symbol * block.constellation,
        )
        options: dict[str, Any] = {"delays": truth.delays} if method == "known-delays" else {}
        if method == "cs-an":
            options["solver"] = "cg" if self.solver == "cg" else "frank-wolfe"
        found = receive(written, method, recipe="printed", decide=self.decide, **options)
        return conclude(
            block,
            found.symbols / symbol,
            delays=found.delays,
            coefficients=found.coefficients * column / (gain * symbol),
            iterations=found.iterations,
            converged=found.converged,
            history=[symbols / symbol for symbols in found.history],
        )

    def method(self, name: str, trials: int | None = None, recipe: str | None = None) -> Method:
        """Return a receiver in this reading as a curve of a sweep.

        The table names the curve by its choices, or by `recipe` if that is given.
        """
        labels = {"recipe": recipe} if recipe else asdict(self)
        return Method(partial(_measured, self, name), name=name, trials=trials, **labels)


def _measured(reading: Reading, name: str, /, block: Block, truth: Truth, **_: str) -> dict:
    reception = reading.receive(block, truth, name)
    return metrics.score(block, truth, reception) | metrics.details(block, truth, reception)


def all_readings() -> list[Reading]:
    """Return every combination of the choices.

    >>> len(all_readings()), len({reading.simplest("cs-an") for reading in all_readings()})
    (192, 84)
    """
    combinations = itertools.product(*CHOICES.values())
    return [Reading(**dict(zip(CHOICES, values, strict=True))) for values in combinations]


#: The reading that meets most of what the paper states. The chapter on the readings finds it.
CLOSEST = Reading(noise="time", decide="subtract")
