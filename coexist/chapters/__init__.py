"""What only the book's pages need.

Start with `runs`, which gives a figure its stored run or the reader's own. `claims`, `verdicts` and
`scorecard` judge what the paper says, `readings` holds the ways to read it, and `example` is the
block that the derivations follow. The rest show results on a page.
"""

from coexist.support.paths import import_on_use

import_on_use(__name__)
