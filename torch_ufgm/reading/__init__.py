"""Recognise the kinks and penalties of a closure that is written in plain PyTorch."""
