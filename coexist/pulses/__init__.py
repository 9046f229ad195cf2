"""One recording in: find pulses, learn each radar's waveform, and subtract. Knows no standard.

Start with `sorter`. It takes the bursts that `search` finds in a `_piece`, and leaves those that
`link` or `_messages` put down to the link. `_discovery` starts a `train` for each new radar, and
`_matching` finds its other pulses. `roster` reports them, and `unbroken` and `_leftover` the rest.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
