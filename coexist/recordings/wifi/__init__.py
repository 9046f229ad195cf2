"""IEEE 802.11a/g frames, and decoding a packet together with the pulses on it.

Start with `standard`, the transmitter, and `frames`, an ordinary receiver. `joint` refines the
pulses and the packets against each other.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
