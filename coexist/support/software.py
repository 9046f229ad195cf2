"""Name the software behind a result."""

import functools
import hashlib
import platform
from pathlib import Path

import numpy as np
import scipy

__version__ = "0.1.0"


def _read_source() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("[!.]*.py"))
    # Line ends are left out, since Git may rewrite them on Windows.
    text = b"\0".join(path.read_bytes().replace(b"\r", b"") for path in sources)
    return "sha256:" + hashlib.sha256(text).hexdigest()[:12]


# Read at import, since the files may later be edited while Python goes on running the old code.
_SOURCE = _read_source()


@functools.cache
def versions() -> dict[str, str]:
    """Name the software behind a result. `source` changes with any edit to this package."""
    return {
        "coexist": __version__,
        "source": _SOURCE,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "cvxpy": installed_version("cvxpy"),
        "scs": installed_version("scs"),
    }


def installed_version(distribution: str) -> str:
    """Return a library's version without importing it, or "absent"."""
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "absent"


def edited_since_import() -> bool:
    """Whether this package's files have changed, so that workers may run other code than we do."""
    return _read_source() != _SOURCE
