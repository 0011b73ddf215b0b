"""Programs, checkpoints and pickles from earlier releases keep working.

Those releases wrote the files in ``fixtures/``. Never regenerate them.
"""
