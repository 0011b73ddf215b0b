"""The plumbing between ``torch.optim`` and the method: groups, closures, ranks and checkpoints."""
