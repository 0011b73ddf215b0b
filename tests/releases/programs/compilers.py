"""Losses that go through TorchScript, ``torch.compile`` or ``torch.fx``."""

import torch
from torch import nn

from torch_ufgm import UFGM

from .common import data, fit, hinge, minimize, program, ridge_optimizer, summary, svm, tidy_closure


@program
def jit_script():
    X, y, w = data()
    scripted = torch.jit.script(svm)
    return fit(w, lambda: scripted(X, y, w) + 0.01 * w.abs().max())


@program
def jit_trace():
    X, y, w = data()
    traced = torch.jit.trace(svm, (X, y, w))
    return fit(w, lambda: traced(X, y, w))


@program
def jit_trace_lazily():
    """The first closure call does the tracing."""
    X, y, w = data()
    traced = None

    def loss():
        nonlocal traced
        if traced is None:
            traced = torch.jit.trace(svm, (X, y, w))
        return traced(X, y, w)

    return fit(w, loss)


@program
def jit_script_module():
    X, y, _ = data()
    model = torch.jit.script(nn.Linear(8, 1).double())
    return minimize(UFGM(model.parameters(), weight_decay=0.1), lambda: hinge(model(X)[:, 0], y))


@program
def compile_eager():
    X, y, w = data()
    compiled = torch.compile(svm, backend="eager", fullgraph=True)
    return fit(w, lambda: compiled(X, y, w))


@program
def compile_closure():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    closure = tidy_closure(optimizer, lambda: svm(X, y, w))
    return summary(optimizer.minimize(torch.compile(closure, backend="eager")))


@program
def compile_no_recompile():
    torch.compiler.reset()
    X, y, w = data()
    compiled = torch.compile(svm, backend="eager", fullgraph=True)
    compiled(X, y, w).backward()
    w.grad = None
    with torch.compiler.set_stance("fail_on_recompile"):
        return fit(w, lambda: compiled(X, y, w))


@program
def cond():
    X, y, w = data()

    def light(w):
        return w.square().sum()

    def heavy(w):
        return w.square().sum() * 2

    return fit(w, lambda: svm(X, y, w) + torch.cond(y[0] > 0, light, heavy, (w,)), 40, rtol=1e-2)


@program
def fx_trace_inside():
    X, y, w = data()
    relu = nn.Sequential(nn.ReLU())
    return fit(w, lambda: torch.fx.symbolic_trace(relu)(1 - y * (X @ w)).mean(), 100, rtol=1e-2)
