"""What every part needs, and that has nothing to do with radars.

`checks` refuses bad arguments, `saving` writes files safely, `workers` and `cluster` run calls side
by side, `software` names the versions, and `paths` keeps the module paths of earlier releases.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
