"""Files of I/Q samples: read one in pieces, clean it, and write what was found.

Start with `opening`, which picks the reader for a file, and `job`, which cleans it from end to end.
"""

from coexist.recordings.iq.job import Outputs, clean_source
from coexist.recordings.iq.opening import opened
from coexist.support.paths import import_on_use

__all__ = ["Outputs", "clean_source", "opened"]

import_on_use(__name__)
