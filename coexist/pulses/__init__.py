"""One recording in: find pulses, learn each radar's waveform, and subtract. Knows no standard.

Start with `sorter`, which hands the pulses that `search` finds to one `train` for each radar.
`link` tells which bursts are no radar's, and `roster` and `unbroken` report the result.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
