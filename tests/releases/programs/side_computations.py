"""Closures that log, check or switch modes beside computing their loss."""

import copy
import io
import pickle

import torch

from .common import DOUBLE, data, fit, large_data, program, svm


@program
def side_effects():
    X, y, w = data()
    log = []

    def loss():
        value = svm(X, y, w)
        log.append(value.item())
        log.append(w.detach().numpy().copy())
        log.append(f"{value:.3f}")
        log.append(repr(w))
        log.append(float(w.abs().max()))
        log.append(copy.deepcopy(w))
        log.append(pickle.dumps(w))
        log.append(w.tolist())
        torch.save(w, io.BytesIO())
        return value

    return fit(w, loss)


@program
def nan_check():
    X, y, w = data()

    def loss():
        value = svm(X, y, w)
        assert torch.isfinite(value)
        return value

    return fit(w, loss)


@program
def conditional_logging():
    X, y, w = large_data()
    calls = 0

    def loss():
        nonlocal calls
        calls += 1
        if calls % 10 == 1:
            (X @ w).abs().max().item()
            (X @ w).abs().mean().item()
        return (X @ w - y).abs().mean()

    return fit(w, loss, 500, rtol=1e-4)


@program
def odd_logging():
    """Kinks that the loss does not use, on empty tensors, scalars and odd dimensions."""
    X, y, w = data()

    def loss():
        W = w.view(4, 2)
        W.norm(p="nuc")
        torch.linalg.norm(W, 2)
        W.amax(dim=[])
        w[0].max(0)
        w[0].norm(dim=0)
        w[:0].norm()
        w[:0].abs().sum()
        W[:0].amax(1)
        torch.linalg.vector_norm(W, dim=())
        W.norm(dim=(0, 1), keepdim=True)
        w[:0].norm(p=1)
        W[:, :0].norm(dim=1)
        w.clamp(min=torch.zeros(2, 8, dtype=DOUBLE))
        w[0].amax(-1)
        return svm(X, y, w)

    return fit(w, loss)


@program
def default_device_mode():
    X, y, w = data()

    def loss():
        with torch.device("cpu"):
            return svm(X, y, w)

    with torch.device("cpu"):
        return fit(w, loss)


@program
def set_default_device_inside():
    X, y, w = data()

    def loss():
        torch.set_default_device("cpu")
        return svm(X, y, w)

    try:
        return fit(w, loss)
    finally:
        torch.set_default_device(None)


@program
def inference_inside():
    X, y, w = data()

    def loss():
        with torch.inference_mode():
            ((X @ w).sign() == y).double().mean().item()
        return svm(X, y, w)

    return fit(w, loss)


@program
def under_inference():
    X, y, w = data()
    with torch.no_grad():
        return fit(w, lambda: svm(X, y, w))
