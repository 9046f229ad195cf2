"""Check that constraints.txt can be installed on each platform and Python that the book names.

uv does the resolving, since pip reads a requirement's markers only for the machine that it is on.
"""

import os
import subprocess
import sys
from pathlib import Path

from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parent.parent
PLATFORMS = [
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_28",
    "aarch64-apple-darwin",
    "x86_64-pc-windows-msvc",
]
OLDEST_MACOS = "12.0"
#: Each Python, and whether every package must have a wheel for it. CVXPY has none for the newest.
PYTHONS = {"3.11.0": True, "3.14": True, "3.15": False}
#: `pip freeze` leaves these out.
UNPINNED = {"setuptools", "wheel"}


def fault(python: str, platform: str, wheels: bool) -> str:
    """Say why the pins do not serve a Python on a platform, or return nothing if they do."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--all-extras"]
    command += ["--constraints", "constraints.txt", "--no-header", "--no-annotate"]
    command += ["--python", sys.executable, "--no-python-downloads", "--system-certs"]
    command += ["--python-version", python, "--python-platform", platform]
    command += ["--only-binary", ":all:"] if wheels else []
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if result.returncode:
        return result.stderr.strip()
    loose = _names(result.stdout) - _names((ROOT / "constraints.txt").read_text()) - UNPINNED
    return f"constraints.txt has no pin for {', '.join(sorted(loose))}" if loose else ""


def _names(pins: str) -> set[str]:
    return {canonicalize_name(line.partition("==")[0]) for line in pins.split()}


def main() -> int:
    """Print a line for each Python and platform."""
    faults = []
    for python, wheels in PYTHONS.items():
        for platform in PLATFORMS:
            faults.append(fault(python, platform, wheels))
            print(f"Python {python} on {platform}: {faults[-1] or 'resolves'}", flush=True)
    return 1 if any(faults) else 0


if __name__ == "__main__":
    sys.exit(main())
