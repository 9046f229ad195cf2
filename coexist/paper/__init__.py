"""The paper's setting and its receivers.

Read `scenario` for the blocks, `direct` for the first decisions, and then `loop`, which is the
algorithm. `weights` has lambda and gamma. `refit` and `basis` are this project's changes to it.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
