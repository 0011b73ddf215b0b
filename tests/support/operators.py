"""Every operator on 4x4 tensors, beside its formula for cvxpy."""

from collections import namedtuple

import numpy as np

from torch_ufgm import prox

SHAPE = (4, 4)
rng = np.random.default_rng(7)
W, C = rng.uniform(0.5, 2, SHAPE), rng.normal(size=SHAPE)
SOME = W * (rng.random(SHAPE) < 0.7)
LABELS = np.array([0] * 7 + [1] + [3] * 3 + [2] * 5).reshape(SHAPE)
PER_GROUP = np.array([1.0, 0.0, 2.5, 0.5])
ROWS = rng.normal(size=(5, 16))
ROWS = np.vstack([ROWS, ROWS[0] + ROWS[1]])
LEVELS = ROWS @ C.ravel()
NORMAL = np.sign(C) * SOME


class Case(namedtuple("Case", "op formula certifies", defaults=[True])):
    def model(self, x):
        """The value, and the constraints."""
        import cvxpy as cp

        parts = self.formula(cp, x)
        parts = parts if isinstance(parts, list) else [parts]
        constraints = [part for part in parts if isinstance(part, cp.Constraint)]
        return sum(part for part in parts if not isinstance(part, cp.Constraint)), constraints


def l1(cp, x):
    return cp.sum(cp.abs(x))


def labelled(cp, x):
    return sum(w * cp.norm(x[label == LABELS]) for label, w in enumerate(PER_GROUP))


CASES = {
    "ridge": Case(prox.Ridge(2), lambda cp, x: cp.sum_squares(x)),
    "weighted ridge": Case(prox.Ridge(2, W), lambda cp, x: cp.sum(cp.multiply(W, x**2))),
    "l1": Case(prox.L1(2), lambda cp, x: 2 * l1(cp, x)),
    "weighted l1": Case(prox.L1(2, SOME), lambda cp, x: 2 * l1(cp, cp.multiply(SOME, x))),
    "elastic net": Case(prox.ElasticNet(3, 2), lambda cp, x: 3 * l1(cp, x) + cp.sum_squares(x)),
    "l2 norm": Case(prox.L2Norm(3), lambda cp, x: 3 * cp.norm(x, "fro")),
    "linf norm": Case(prox.LinfNorm(9), lambda cp, x: 9 * cp.max(cp.abs(x))),
    "group lasso by dim": Case(
        prox.GroupLasso(4, dim=0, weights=PER_GROUP),
        lambda cp, x: 4 * PER_GROUP @ cp.norm(x, axis=0),
    ),
    "group lasso by index": Case(
        prox.GroupLasso(4, groups=LABELS, weights=PER_GROUP), lambda cp, x: 4 * labelled(cp, x)
    ),
    "sparse-group lasso": Case(
        prox.SparseGroupLasso(1, 2, dim=1), lambda cp, x: l1(cp, x) + 2 * cp.sum(cp.norm(x, axis=1))
    ),
    "nuclear norm": Case(prox.NuclearNorm(5), lambda cp, x: 5 * cp.normNuc(x)),
    "box": Case(prox.Box(-W / 3, 0.2), lambda cp, x: [x >= -W / 3, x <= 0.2]),
    "nonnegative": Case(prox.NonNegative(), lambda cp, x: x >= 0),
    "simplex": Case(prox.Simplex(2), lambda cp, x: [x >= 0, cp.sum(x) == 2]),
    "simplex per row": Case(prox.Simplex(dim=-1), lambda cp, x: [x >= 0, cp.sum(x, axis=1) == 1]),
    "l1 ball": Case(prox.L1Ball(2), lambda cp, x: l1(cp, x) <= 2),
    "l2 ball": Case(prox.L2Ball(1.5), lambda cp, x: cp.norm(x, "fro") <= 1.5),
    "roomy l2 ball": Case(prox.L2Ball(30), lambda cp, x: cp.norm(x, "fro") <= 30),
    "linf ball": Case(prox.LinfBall(0.4), lambda cp, x: cp.abs(x) <= 0.4),
    "halfspace": Case(
        prox.Halfspace(C, -200), lambda cp, x: cp.sum(cp.multiply(C, x)) <= -200, False
    ),
    "affine": Case(
        prox.Affine(ROWS, LEVELS), lambda cp, x: ROWS @ cp.vec(x, order="C") == LEVELS, False
    ),
    "box and hyperplane": Case(
        prox.BoxHyperplane(0, W, NORMAL, 0.5),
        lambda cp, x: [x >= 0, x <= W, cp.sum(cp.multiply(NORMAL, x)) == 0.5],
    ),
    "orthant and hyperplane": Case(
        prox.BoxHyperplane(0, None, NORMAL, 0),
        lambda cp, x: [x >= 0, cp.sum(cp.multiply(NORMAL, x)) == 0],
        False,
    ),
    "psd cone": Case(prox.PSDCone(), lambda cp, x: [x == x.T, x >> 0]),
    "second-order cone": Case(
        prox.SecondOrderCone(), lambda cp, x: cp.norm(x[:, 1:], axis=1) <= x[:, 0]
    ),
    "nuclear ball": Case(prox.NuclearBall(2), lambda cp, x: cp.normNuc(x) <= 2),
    "scale": Case(
        prox.Scale(prox.ElasticNet(1, 1), 2), lambda cp, x: 2 * l1(cp, x) + cp.sum_squares(x)
    ),
    "shift": Case(prox.Shift(prox.L1Ball(2), C), lambda cp, x: l1(cp, x - C) <= 2),
    "add ridge": Case(
        prox.AddRidge(prox.NuclearNorm(3), 2), lambda cp, x: 3 * cp.normNuc(x) + cp.sum_squares(x)
    ),
    "joint": Case(
        prox.Joint(prox.GroupLasso(4, groups=LABELS.ravel(), weights=PER_GROUP)),
        lambda cp, x: 4 * labelled(cp, x),
    ),
    "custom": Case(
        prox.Custom(
            lambda z, step: (z + 2 * step) / (1 + 2 * step),
            lambda x: (x - 1).square().sum(),
            strong_convexity=2,
        ),
        lambda cp, x: cp.sum_squares(x - 1),
    ),
    "custom norm": Case(
        prox.Custom(prox.L2Norm(3).prox, lambda x: 3 * x.norm()),
        lambda cp, x: 3 * cp.norm(x, "fro"),
        False,
    ),
    "custom set": Case(
        prox.Custom(
            lambda z, step: z.clamp(-0.5, 0.5), lambda x: 0.0, minimizer=lambda g: -g.sign() / 2
        ),
        lambda cp, x: cp.abs(x) <= 0.5,
    ),
}
