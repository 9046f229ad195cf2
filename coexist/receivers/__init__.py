"""`receive`, and this project's own receivers. The paper's are in `coexist.paper`.

Start with `methods`, which names them all. Each takes a `Block` and returns a `Reception`: `soft`
uses the dictionary, `blind` needs none, `auto` chooses, and `blanking` is the usual baseline.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
