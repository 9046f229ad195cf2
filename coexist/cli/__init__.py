"""The `coexist` command.

`main` reads the command line. Each command has a module: `run` and `listing` for the chapters,
`receive` for blocks and `clean` for recordings.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
