"""Is the run over, and how close did it probably get?"""
