"""Recordings of I/Q samples: read one in pieces, clean it, and write what was found."""

from coexist.files.iq.job import Outputs, clean_source
from coexist.files.iq.opening import opened

__all__ = ["Outputs", "clean_source", "opened"]
