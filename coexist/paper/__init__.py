"""The paper's setting and its receivers.

Read `scenario` for the blocks, `direct` for the first decisions, and then `loop`, which is the
algorithm, with its `steps` and `weights`. `refit` and `basis` are this project's changes to it.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
