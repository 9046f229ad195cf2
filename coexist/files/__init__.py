"""The user's own blocks, in MAT and NumPy files.

Start with `blocks`, which reads them. `batch` receives them all, `output` writes what was found,
and `summary` says it in words. Raw I/Q samples are read by `coexist.recordings.iq`.
"""

from coexist.files.blocks import BlockFile, Recording, load_block_file, load_blocks, load_recording
from coexist.support.paths import import_on_use

__all__ = ["BlockFile", "Recording", "load_block_file", "load_blocks", "load_recording"]

import_on_use(__name__)
