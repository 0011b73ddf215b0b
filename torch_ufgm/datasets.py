"""Readers for LIBSVM data and Gset graphs.

Both take plain, gzip, bzip2 and xz files, in UTF-8, UTF-16 or UTF-32, with any line ending, blank
lines and ``#`` comments. A malformed file raises ``ValueError`` with its line.
"""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors.arrays import csr_tensor

__all__ = ["load_gset", "load_libsvm"]

MAX_FEATURES = 50_000_000
MAX_NODES = 20_000
DENSE_BYTES = 2**30
ARCHIVES = {  # each one's mark, and its place in the file
    "zip": (0, b"PK\x03\x04"),
    "tar": (257, b"ustar"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
    "7z": (0, b"7z\xbc\xaf\x27\x1c"),
    "rar": (0, b"Rar!\x1a\x07"),
    "lz4": (0, b"\x04\x22\x4d\x18"),
    "lzma": (0, b"\x5d\0\0"),
    "compress (.Z)": (0, b"\x1f\x9d"),
}

FilePath = str | os.PathLike[str]
Line = tuple[int, str]  # its number in the file, and its content


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:  # UTF-16 with no mark: the first character is ASCII
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    # Other code pages differ only in comments; elsewhere a stray byte fails with its line.
    return raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")


def _lines(path: FilePath, comment: str) -> list[Line]:
    raw = Path(path).read_bytes()
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        elif raw.startswith(b"BZh"):
            raw = bz2.decompress(raw)
        elif raw.startswith(b"\xfd7zXZ\0"):
            raw = lzma.decompress(raw)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path}: the compressed file is damaged: {error}") from error
    for kind, (place, mark) in ARCHIVES.items():
        if raw.startswith(mark, place):
            raise ValueError(
                f"{path}: this is a {kind} archive: unpack it, and pass the file inside"
            )
    text = re.sub(f"[{comment}].*", "", re.sub("\r\n?", "\n", _decode(raw)))
    numbered = enumerate((" ".join(line.split()) for line in text.split("\n")), 1)
    if not (lines := [(number, line) for number, line in numbered if line]):
        raise ValueError(f"{path}: the file holds no data")
    return lines


def _malformed(path: FilePath, line: Line, cause: str) -> ValueError:
    number, text = line
    return ValueError(f"{path}, line {number}: {cause}: {text[:60] + '...' * (len(text) > 60)!r}")


def _parse_libsvm(path: FilePath, lines: list[Line], zero_based: bool | str, limit: int) -> Any:
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError as error:
        raise ImportError("load_libsvm needs scikit-learn: pip install scikit-learn") from error
    try:
        text = "\n".join(line for _, line in lines)
        return load_svmlight_file(io.BytesIO(text.encode()), zero_based=zero_based)
    except (ValueError, OverflowError, IndexError) as error:
        if len(lines) > 1:  # the parser names no line, so bisect for the first that fails
            for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
                _parse_libsvm(path, half, zero_based, limit)
        cause = f"expected 'label index:value ...', with rising indices ({error})"
        if isinstance(error, OverflowError):
            cause = f"an index exceeds the limit of {limit:,} features (max_features)"
        raise _malformed(path, lines[0], cause) from None


def load_libsvm(
    path: FilePath,
    *,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    sparse: bool | None = None,
    dtype: torch.dtype = torch.float64,
    max_features: int = MAX_FEATURES,
) -> tuple[Tensor, Tensor]:
    """The features X and the labels y, as stored, of a LIBSVM (svmlight) file.

    Args:
        n_features: the width of X; give the training set's to a test set, which may be narrower.
        zero_based: whether indices start at 0; ``"auto"`` says so if an index 0 occurs.
        sparse: whether X is a CSR tensor; by default it is if dense would exceed 1 GiB.
        max_features: a larger index is refused.
    """
    lines = _lines(path, "#")
    X, y = _parse_libsvm(path, lines, zero_based, max_features)

    def refuse(bad_entries: np.ndarray, cause: str) -> None:
        if bad_entries.any():
            row = np.searchsorted(X.indptr, bad_entries.argmax(), side="right") - 1
            raise _malformed(path, lines[row], cause)

    limit = f"an index exceeds the limit of {max_features:,} features (max_features)"
    refuse(X.indices >= max_features, limit)
    refuse(~(np.abs(X.data) <= torch.finfo(dtype).max), f"a value is not finite in {dtype}")
    if not np.isfinite(y).all():
        raise _malformed(path, lines[int(np.isfinite(y).argmin())], "the label is not finite")
    if n_features is not None:
        refuse(X.indices >= n_features, f"an index exceeds n_features={n_features}")
        X.resize(len(y), n_features)

    labels = torch.from_numpy(y).to(dtype)
    if not (math.prod(X.shape) * dtype.itemsize > DENSE_BYTES if sparse is None else sparse):
        return torch.from_numpy(X.toarray()).to(dtype), labels
    return csr_tensor(X, dtype=dtype), labels


def load_gset(
    path: FilePath, *, dtype: torch.dtype = torch.float64, max_nodes: int = MAX_NODES
) -> Tensor:
    """The dense, symmetric weight matrix of a graph in Gset form.

    The first line is ``nodes edges``, and each other line ``i j weight``, with nodes from 1.
    A graph of more than ``max_nodes`` nodes is refused.
    """
    header, *lines = _lines(path, "#%")
    if not re.fullmatch(r"[0-9]{1,99} [0-9]{1,99}", header[1]):
        raise _malformed(path, header, "expected the counts 'nodes edges'")
    nodes, count = map(int, header[1].split())
    if nodes > max_nodes:
        raise _malformed(path, header, f"this exceeds the limit of {max_nodes:,} nodes (max_nodes)")

    edges: dict[tuple[int, int], float] = {}
    for line in lines:
        try:
            first, second, last = line[1].split()
            (i, j), weight = sorted((int(first), int(second))), float(last)
        except ValueError:
            raise _malformed(path, line, "expected an edge 'i j weight'") from None
        if i < 1 or j > nodes:
            raise _malformed(path, line, f"nodes must be from 1 to {nodes}")
        if not abs(weight) <= torch.finfo(dtype).max:
            raise _malformed(path, line, f"the weight is not finite in {dtype}")
        if (i - 1, j - 1) in edges:
            raise _malformed(path, line, "this edge was already given")
        edges[i - 1, j - 1] = weight
    if len(edges) != count:
        raise _malformed(path, header, f"the file has {len(edges)} edges, not {count}")

    matrix = torch.zeros(nodes, nodes, dtype=dtype)
    rows, columns = torch.tensor(list(edges), dtype=torch.long).reshape(-1, 2).T
    matrix[rows, columns] = matrix[columns, rows] = torch.tensor(list(edges.values()), dtype=dtype)
    return matrix
