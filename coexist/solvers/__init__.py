"""Solvers for the convex problems (13), (19) and (23), and delays from their solutions.

Start with `problem`, then read one solver. `sdp` is the shortest, `cg` is the paper's fast method,
and `frank_wolfe` is ours and the default. `grid` serves CS-L1, and `fixed` known delays.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
