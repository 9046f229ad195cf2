"""Receive a whole frame of OFDM blocks, told neither the channel nor the radars.

Start with `receiver`, whose loop lets `_radars` and `_link` explain the samples in turn. `_train`
learns one radar, and `_channel` the channel. `frame` holds the input, and `scenario` simulates it.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
