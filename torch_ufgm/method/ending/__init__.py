"""Decides when a run is over, and estimates how close it got if nothing proves that."""
