"""Connects ``torch.optim`` to the method: groups, closures, ranks and checkpoints."""
