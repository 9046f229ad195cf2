"""Remove radars from raw I/Q samples.

Start with `cleaning`, which holds `clean`. `iq` reads and writes the files, and `wifi` decodes
packets. `simulated` makes recordings, and `survival` compares `clean` with the usual remedies.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
