"""``torch.optim.LBFGS`` with 20 pairs and a strong Wolfe search, stopped only by its budget."""

import torch


def lbfgs(params, closure, calls):
    tight = {"tolerance_change": 0, "tolerance_grad": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(params, max_iter=calls, max_eval=calls, history_size=20, **tight)
    optimizer.step(lambda: (optimizer.zero_grad(), closure())[1])
