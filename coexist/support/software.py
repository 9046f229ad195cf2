"""Name the software behind a result."""

import functools
import hashlib
import platform
from pathlib import Path

import numpy as np
import scipy

__version__ = "0.1.0"


@functools.cache
def versions() -> dict[str, str]:
    """Name the software behind a result. `source` changes with any edit to this package."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    text = "\0".join(path.read_text("utf-8") for path in sources)
    return {
        "coexist": __version__,
        "source": "sha256:" + hashlib.sha256(text.encode()).hexdigest()[:12],
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
