"""The signal model: what a receiver is given, and what it returns.

Start with `block` and `reception`. `operators` has the linear maps of equation (11), and
`constellations` and `posterior` the hard and soft decisions.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
