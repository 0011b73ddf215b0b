"""Torch's operations with seeded random arguments, for the tests of rules and spellings.

Each takes a vector u of twelve entries, and a ``Draw`` for its other arguments.
"""

import math
import operator
import random

import torch
import torch.nn.functional as F
from torch import Tensor


class Draw:
    """Two with the same seed give the same arguments. Calling it picks one of its arguments."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def __call__(self, *options):
        return self.random.choice(options)

    def tensor(self, *shape, low=-2.0, high=2.0):
        values = [self.random.uniform(low, high) for _ in range(math.prod(shape))]
        return torch.tensor(values, dtype=torch.float64).view(shape)

    def constant(self, *shape):
        """It is positive, negative or of both signs."""
        low, high = self((0.1, 2), (0.1, 2), (-2, -0.1), (-2, 2))
        return self.tensor(*shape, low=low, high=high)

    def weight(self, *shape):
        return self(None, self.constant(*shape))

    def number(self):
        return self(-2.0, -0.5, 0, 0.0, 0.5, 1, 3)

    def level(self):
        return self(self.number(), self.constant(12))

    def other(self, u):
        """A second operand, which may or may not vary."""
        return self(self.constant(12), self.constant(), u.flip(0), -u.roll(1), 2 * u + 1)

    def index(self, count, below=12):
        return self.tensor(count, low=0, high=below).long()

    def mask(self):
        return (self.tensor(12) > 0) | (torch.arange(12) == 0)

    def dims(self):
        return {self("dim", "axis"): self(0, 1, -1, (0, 1)), "keepdim": self(False, True)}

    def order(self):
        return self(1, 1, 2, 2, math.inf, 0.5, 3, -1, -math.inf)

    def reduction(self):
        return {"reduction": self("mean", "sum", "none")}

    def variant(self, names):
        """A function or a method with one of these names, in place or not."""
        owners = (torch, Tensor)
        names = [name + suffix for name in names.split() for suffix in ("", "_")]
        found = [getattr(each, name) for name in names for each in owners if hasattr(each, name)]
        return self(*found)

    def comparison(self):
        return self(operator.gt, operator.lt, torch.ge, Tensor.le, torch.greater, torch.less_equal)


def matrix(u):
    return u.reshape(4, 3)


def image(u):
    return u.reshape(1, 1, 4, 3)


def put(target, index, values):
    target[index] = values
    return target


def _clamp(u, d):
    low, high = d((d.level(), None), (None, d.level()), (0, math.inf), (-math.inf, 1), (-1, 1))
    return d.variant("clamp clip")(u.clone(), min=low, max=high)


def _pairwise(u, d):
    return d.variant("maximum minimum fmax fmin max min")(*d.random.sample([u, d.other(u)], 2))


def _multilabel(u, d):
    labels = d.index(12, 3).view(4, 3).masked_fill(~d.mask().view(4, 3), -1)
    return F.multilabel_margin_loss(matrix(u), labels, **d.reduction())


# The functions that spell a kink.
SPELT = {
    "relu": lambda u, d: d(d.variant("relu"), F.relu)(u.clone()),
    "relu, inplace": lambda u, d: F.relu(u.clone()[2:], inplace=d(False, True)),
    "leaky_relu": lambda u, d: d(F.leaky_relu, F.leaky_relu_)(u.clone(), d(0.0, 0.2, 1.0, 3.0)),
    "leaky_relu, slope": lambda u, d: F.leaky_relu(u, negative_slope=d.number()),
    "abs": lambda u, d: d(d.variant("abs absolute"), abs)(u.clone()),
    "modulus": lambda u, d: d(abs, torch.norm)(torch.complex(u, d.other(u))),
    "clamp": _clamp,
    "clamp_min": lambda u, d: d.variant("clamp_min clamp_max")(u.clone(), d.level()),
    "clamp, a bound varies": lambda u, d: d.other(u).clamp(**{d("min", "max"): u}),
    "pairwise": _pairwise,
    "max": lambda u, d: d.variant("max min")(u),
    "max, dim": lambda u, d: d.variant("max min")(matrix(u), d(0, -1), d(False, True)).values,
    "amax": lambda u, d: d.variant("amax amin")(matrix(u), **d.dims()),
    "norm": lambda u, d: d.variant("norm")(matrix(u), d(d.order(), "fro"), d(None, 0, -1)),
    "vector_norm": lambda u, d: torch.linalg.vector_norm(matrix(u), d.order(), **d.dims()),
    "linalg.norm": lambda u, d: torch.linalg.norm(matrix(u), d(None, 1, 2, math.inf), **d.dims()),
    "matrix_norm": lambda u, d: torch.linalg.matrix_norm(matrix(u), d("fro", "nuc", 1, 2, -1, -2)),
    "dist": lambda u, d: d.variant("dist")(u, d.other(u), d.order()),
    "hypot": lambda u, d: d.variant("hypot")(u.clone(), d.other(u)),
    "l1_loss": lambda u, d: F.l1_loss(u, d.constant(12), weight=d.weight(12), **d.reduction()),
    "smooth_l1_loss": lambda u, d: F.smooth_l1_loss(
        u, d.other(u).expand(12), beta=d(0.0, 0.5), **d.reduction()
    ),
    "margin_ranking_loss": lambda u, d: F.margin_ranking_loss(
        u, d.other(u).expand(12), d.constant(12), margin=d.number(), **d.reduction()
    ),
    "hinge_embedding_loss": lambda u, d: F.hinge_embedding_loss(
        u, d.tensor(12).round(), margin=d.number(), **d.reduction()
    ),
    "multi_margin_loss": lambda u, d: F.multi_margin_loss(
        matrix(u), d.index(4, 3), d(1, 1, 2), d.number(), d.weight(3), **d.reduction()
    ),
    "multilabel_margin_loss": _multilabel,
}


def _masked(spell):
    """``spell(mask, r, flat)``, for r = u − level. The branches meet, unless one is shifted."""

    def operation(u, d):
        level = d.level()
        mask = d.comparison()(d(u, u.detach()), level + d(0, 0, 0, 0.01))
        return spell(d(mask, ~mask), d(-1, 0.5, 2) * (u - level), d(0.0, 0.0, 0.0, 0.01))

    return operation


# The kinks that are written with a comparison.
MASKED = {
    "where": _masked(torch.where),
    "where, two slopes": _masked(lambda mask, r, flat: r.where(mask, flat - 0.3 * r)),
    "masked_fill": _masked(lambda mask, r, flat: r.masked_fill(mask, flat)),
    "assignment": _masked(lambda mask, r, flat: put(r, mask, flat)),
    "assignment of a selection": _masked(lambda mask, r, flat: put(r, mask, r[mask] / 3 + flat)),
    "product": _masked(lambda mask, r, flat: (r + flat) * mask),
    "product, two slopes": _masked(lambda mask, r, flat: (mask.double() - 0.25) * r),
    "selection": _masked(lambda mask, r, flat: (r[mask] + flat).sum()),
    "threshold": lambda u, d: F.threshold(u.clone(), 0.5, d(0.5, 0.5, 0.49), d(False, True)),
}


def _in_part(u, d):
    """Constants take the place of some entries, or the reverse."""
    index = torch.tensor([7, 2, 5])
    target, source = d((u, d.constant(12)), (d.constant(12), u), (u, -u))
    return d(
        lambda: target.scatter(0, index, source),
        lambda: target.scatter_add(0, index, source),
        lambda: target.scatter(0, index, d.number()),
        lambda: target.index_add(0, index, source[:3], alpha=d.number()),
        lambda: target.index_copy(0, index, source[:3]),
        lambda: target.index_fill(0, index, d.number()),
        lambda: target.index_put((index,), source[:3], accumulate=d(False, True)),
        lambda: target.masked_fill(d.mask(), d.number()),
        lambda: target.masked_scatter(d.mask(), source),
        lambda: target.where(d.mask(), source),
        lambda: put(target.clone(), d(index, slice(2, 5)), source[:3]),
        lambda: target.clone().copy_(source),
    )()


def _moved(u, d):
    return d(
        *(u[1::2], u[3], u[d.index(5)], u.flip(0), u.roll(2), u.repeat(2), u.expand(2, 12)),
        *(u.split(5)[1], u.split([3, 9])[1], u.unbind()[2], u.unfold(0, 3, 2), u[None].squeeze()),
        *(matrix(u).t(), matrix(u).mT, matrix(u).T, matrix(u).diagonal(), u[...]),
        *(u.take(d.index(5)), u.gather(0, d.index(5)), u.index_select(0, d.index(5))),
        *(u.masked_select(d.mask()), u.clone().as_strided((3, 3), (1, 2)), u.to(u, copy=True)),
        *(matrix(u).tril(), matrix(u).triu(1), u[:3].diag_embed()),
    )


def _matrix_product(u, d):
    A, B = d(
        (matrix(u), d.constant(3, 4)), (d.constant(4, 3), matrix(u).T), (matrix(u), matrix(u).T)
    )
    scales = {"alpha": d.number(), "beta": d.number()}
    return d(
        lambda: A @ B,
        lambda: A @ B[:, 0],
        lambda: A[0] @ B[:, d(0, 1)],
        lambda: A[:1] @ B[:, :1],
        lambda: A[None] @ B[None],
        lambda: torch.addmm(d.other(u).sum(), A, B, **scales),
        lambda: torch.addmv(d.other(u).sum(), A, B[:, 0], **scales),
        lambda: torch.baddbmm(d.other(u).sum(), A[None], B[None], **scales),
        lambda: torch.sparse.addmm(u[:4, None], d.constant(4, 3).to_sparse(), B[:, :1], **scales),
    )()


def _complex(u, d):
    z = d(torch.fft.rfft(u), torch.fft.fft(1j * u), torch.view_as_complex(u.clone().view(6, 2)))
    return d(z.conj().imag, torch.fft.irfft(z), z.abs(), z.exp().sum().abs(), z.square().real)


def _class_loss(u, d):
    scores, labels = d(
        (matrix(u), d.index(4, 3)), (u.reshape(1, 3, 2, 2), d.index(4, 3).view(1, 2, 2))
    )
    options = {"weight": d.weight(3), "ignore_index": d(-100, 1), **d.reduction()}
    if d(False, True):
        return F.nll_loss(scores, labels, **options)
    return F.cross_entropy(scores, labels, label_smoothing=d(0.0, 0.2), **options)


def _labels(u, d):
    return d(d.tensor(12, low=0, high=1), d.tensor(12), u.flip(0))


# All other operations that have a rule.
OTHERS = {
    "move": _moved,
    "in part": _in_part,
    "join": lambda u, d: d(torch.cat, torch.stack)([u, d.other(u).expand(12)], d(0, -1)),
    "embedding": lambda u, d: F.embedding(
        d.index(5, 4), matrix(u), d(None, None, 1), scale_grad_by_freq=d(False, False, True)
    ),
    "pad": lambda u, d: F.pad(u[None], (d(-1, 2), 1), value=d.number()),
    "pad, mode": lambda u, d: F.pad(
        *d((u[None], (2, 1)), (image(u), (1, 1, 1, 1))), d("reflect", "replicate")
    ),
    "sum": lambda u, d: d(torch.sum, torch.mean, torch.logsumexp)(matrix(u), **d.dims()),
    "cumsum": lambda u, d: d(u.cumsum(0), matrix(u).trace(), u.logcumsumexp(0)),
    "avg_pool2d": lambda u, d: F.avg_pool2d(
        image(u), 2, d(1, 2), d(0, 1), d(False, True), d(False, True), d(None, 3, -3)
    ),
    "interpolate": lambda u, d: F.interpolate(image(u), (5, 5), mode=d("nearest", "bilinear")),
    "add": lambda u, d: d(torch.add, torch.sub, torch.rsub)(u, d.other(u), alpha=d.number()),
    "add a constant": lambda u, d: d(u + d.level(), u - d.level(), d.level() - u, 1 - u, -u),
    "mul": lambda u, d: d(u * d.other(u), d.level() * u, u * u, (d.constant(12) * u) * u),
    "div": lambda u, d: d(u / d.other(u), d.other(u) / u, u / d(-2, 3)),
    "div, rounded": lambda u, d: u.div(d(-0.3, 0.3), rounding_mode=d(None, "floor", "trunc")),
    "matmul": _matrix_product,
    "conv": lambda u, d: F.conv1d(u[None], d.constant(1, 1, 3), d(None, u[:1]), d(1, 2), d(0, 1)),
    "complex": _complex,
    "pow": lambda u, d: u ** d(-2, -1, 0, 0.5, 1, 1.5, 2, 2, 3, 4, d.constant(12)),
    "pow, base": lambda u, d: d(0.5, 2, d.constant(12).abs(), u) ** u,
    "root": lambda u, d: u.sqrt(),
    "exp": lambda u, d: d(torch.exp, torch.expm1, torch.cosh)(u / 2),
    "log": lambda u, d: d(torch.log, torch.log2, torch.log10, torch.log1p)(u),
    "xlogy": lambda u, d: torch.xlogy(*d((d.constant(12), u), (d.level(), u), (u, u))),
    "logaddexp": lambda u, d: torch.logaddexp(u, d.other(u)),
    "softplus": lambda u, d: F.softplus(u, d(1, 2, -1), d(20, 40, 1)),
    "sigmoid": lambda u, d: d(torch.sigmoid, F.logsigmoid)(u),
    "softmax": lambda u, d: d(F.softmax, F.log_softmax)(matrix(u), d(0, 1)),
    "var": lambda u, d: d(torch.var, torch.std)(matrix(u), d(0, 1), correction=d(0, 1)),
    "svdvals": lambda u, d: d(torch.sum, torch.max, torch.min)(torch.linalg.svdvals(matrix(u))),
    "mse_loss": lambda u, d: F.mse_loss(u, d.other(u).expand(12), **d.reduction()),
    "huber_loss": lambda u, d: F.huber_loss(
        u, d.other(u).expand(12), delta=d(0.3, 2.0), **d.reduction()
    ),
    "soft_margin_loss": lambda u, d: F.soft_margin_loss(u, _labels(u, d), **d.reduction()),
    "class loss": _class_loss,
    "with logits": lambda u, d: F.binary_cross_entropy_with_logits(
        u, _labels(u, d), d.weight(12), pos_weight=d.weight(12), **d.reduction()
    ),
    "binary_cross_entropy": lambda u, d: F.binary_cross_entropy(
        d(u.sigmoid(), u.sigmoid() / 2), d.tensor(12, low=0, high=1), d.weight(12), **d.reduction()
    ),
}
