"""Monte Carlo sweeps, and what is measured and drawn from them.

Start with `sweep`, which runs each `trial` and returns `results`. `metrics` and `bounds` say what
they mean, and `plots` draws them. `impairments` makes blocks that break the paper's model.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
