"""What a run does about constraints: their units, their prices, and whether they can be met."""
