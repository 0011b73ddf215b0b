"""Seeded random problems, judged against cvxpy.

Each sweep is a script that runs any number of seeds. The test beside it runs a few.
"""
