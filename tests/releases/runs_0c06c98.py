"""The runs that ``fixtures/runs_0c06c98.pt`` holds: ``SVM``'s arguments, and the steps taken."""

import numpy as np
import torch

from torch_ufgm import prox

WEIGHTS = np.linspace(0.5, 2, 8)
RUNS = {
    "fresh": ({"memory": 6}, 0),
    "ridge": ({"memory": 24}, 12),
    "ended": ({"memory": 24}, 40),
    "float32": ({"memory": 24, "dtype": torch.float32, "eps": 1e-3}, 8),
    "elastic net in a box": (
        {"memory": 24, "op": prox.ElasticNet(2.0, 1.0), "projection": prox.Box(-0.5, 0.5)},
        10,
    ),
    "ridge on a ball": ({"memory": 24, "projection": prox.L2Ball(1.0)}, 10),
    "shifted, weighted ridge": ({"memory": 24, "op": prox.Shift(prox.Ridge(1, WEIGHTS), 0.5)}, 10),
    "l1 and radius": ({"memory": 24, "op": prox.L1(1.0), "radius": 9}, 12),
    "groups": ({"memory": 24, "op": prox.AddRidge(prox.GroupLasso(2, groups=[0, 1] * 4), 1)}, 10),
    "entropy": ({"memory": 24, "op": None, "geometry": prox.Entropy()}, 10),
    "diagonal": ({"memory": 24, "geometry": prox.Diagonal(WEIGHTS)}, 10),
    "own projection": ({"memory": 24, "projection": lambda z: z.clamp(-0.5, 0.5)}, 10),
    "algorithm 1": ({"memory": 0, "restart": False, "L0": 1, "eps": 0.1}, 20),
    "warm restart": ({"memory": 24}, 5),
    "minibatches": ({"memory": 24}, 0),
}
PICKLED = ["fresh", "ridge", "elastic net in a box", "entropy"]
