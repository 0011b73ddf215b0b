"""Readers for LIBSVM data and Gset graphs.

Both take plain, gzip, bzip2 and xz files, in UTF-8, UTF-16 or UTF-32, with any line ending, blank
lines and ``#`` comments. A malformed file raises ``ValueError`` with its line.
"""

from .gset import load_gset
from .libsvm import load_libsvm

__all__ = ["load_gset", "load_libsvm"]
