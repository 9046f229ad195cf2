"""Keep a sweep's finished trials, and tell when they are stale.

Start with `checkpoints`. `provenance` and `packages` digest the code that a trial depends on.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
