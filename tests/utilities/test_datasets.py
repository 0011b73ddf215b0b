"""The readers of LIBSVM files and graphs."""

import bz2
import gzip
import lzma
import shutil

import pytest
import torch

from torch_ufgm.datasets import load_gset, load_libsvm

SVM_TEXT = "1 1:0.5 3:-2\n2\n1 qid:4 2:1e3\n"
SVM_X = [[0.5, 0, -2], [0, 0, 0], [0, 1000, 0]]
GRAPH_TEXT = "3 2\n1 2 1\n3 2 -1.5\n"
GRAPH = [[0, 1, 0], [1, 0, -1.5], [0, -1.5, 0]]
FORMS = {
    "plain": str.encode,
    **{
        code: lambda text, code=code: text.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t ").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "comments": lambda text: ("# café\n" + text.replace("\n", " # note\n")).encode("cp1252"),
    "no final newline": lambda text: text.strip().encode(),
    "gz": lambda text: gzip.compress(text.encode()),
    "bz2 of utf-16": lambda text: bz2.compress(text.encode("utf-16")),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_reads_the_same(form, save):
    X, y = load_libsvm(save(form(SVM_TEXT)))
    assert (X.tolist(), y.tolist(), X.dtype) == (SVM_X, [1, 2, 1], torch.float64)
    assert load_gset(save(form(GRAPH_TEXT))).tolist() == GRAPH


def test_libsvm_options(save):
    assert load_libsvm(save("1 0:7 2:8"))[0].tolist() == [[7, 0, 8]]
    assert load_libsvm(save("1 1:7"), zero_based=True, n_features=3)[0].tolist() == [[0, 7, 0]]
    X, _ = load_libsvm(save(SVM_TEXT), sparse=True, dtype=torch.float32)
    assert (X.layout, X.dtype, X.to_dense().tolist()) == (torch.sparse_csr, torch.float32, SVM_X)
    with pytest.raises(ValueError, match="line 1: an index exceeds n_features=2"):
        load_libsvm(save(SVM_TEXT), n_features=2)


def test_a_huge_dense_matrix_is_never_allocated(save):
    X, _ = load_libsvm(save("1 40000000:1\n" * 100))
    assert (X.layout, X.shape) == (torch.sparse_csr, (100, 40_000_000))


@pytest.mark.parametrize(
    "line",
    ["x 1:1", "1 1:x", "1 2:1 1:1", "1 1:1 1:2", "1 -1:1", "1 5", "1 1:nan", "inf 1:1", "1,2 1:1"],
)
def test_a_malformed_libsvm_line_is_named(line, save):
    with pytest.raises(ValueError, match="line 6"):
        load_libsvm(save(f"# header\n\n{SVM_TEXT}{line}\n{SVM_TEXT}"))


@pytest.mark.parametrize("line", ["1 2", "1 x 1", "0 1 1", "1 4 1", "1 3 nan", "2 1 1"])
def test_a_malformed_edge_is_named(line, save):
    with pytest.raises(ValueError, match="line 4"):
        load_gset(save(f"3 2\n\n1 2 1\n{line}\n"))


@pytest.mark.parametrize(
    ("load", "content", "cause"),
    [
        (load_libsvm, "1 1:1\n1 2000000000:1", "line 2.*limit of 50,000,000"),
        (load_libsvm, f"1 {10**30}:1", "line 1.*limit of 50,000,000"),
        (load_gset, "1000000000 1\n1 2 1", "line 1.*limit of 20,000"),
        (load_gset, "3 5\n1 2 1", "has 1 edges, not 5"),
        (load_gset, "1 2 1", "line 1.*counts"),
        (load_libsvm, "# nothing\n", "no data"),
        (load_gset, gzip.compress(b"3 0", mtime=0)[:-6], "damaged"),
    ],
)
def test_refusals(load, content, cause, save):
    with pytest.raises(ValueError, match=cause):
        load(save(content))


def test_real_files(data):
    X, y = load_libsvm(data / "format" / "svmlight_classification.txt")
    assert (X.shape, y.tolist(), X[0, 10]) == ((6, 21), [1, 2, 3, 4, 1, 2], -5.2)
    assert load_gset(data / "G18").count_nonzero() == 2 * 4694


def test_xz_is_read_and_other_archives_are_named(tmp_path):
    (path := tmp_path / "data.xz").write_bytes(packed := lzma.compress(b"1 1:2\n-1 2:3\n"))
    assert load_libsvm(path)[0].tolist() == [[2, 0], [0, 3]]
    for kind, name in [("zip", "zip"), ("gztar", "tar")]:
        archive = shutil.make_archive(tmp_path / "both", kind, tmp_path, "data.xz")
        with pytest.raises(ValueError, match=f"{name} archive"):
            load_libsvm(archive)
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged"):
        load_libsvm(path)
