"""The mathematics, on flat vectors. Nothing here knows of ``torch.optim``."""
