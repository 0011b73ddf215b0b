"""The units and the penalty weights of a run's constraints, and whether they can be met."""
