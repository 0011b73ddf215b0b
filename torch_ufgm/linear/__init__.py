"""Linear SVMs and quantile regression with a certified gap, as scikit-learn estimators.

Each fit minimises ``loss(X w + b) + penalty(w)`` by the method of multipliers, with semismooth
Newton steps, until a dual bound proves the requested gap. The UFGM optimizer is not involved.

A fit passes through these modules in order:

    estimators, base      turn the arguments into a loss for each class, and a penalty
    fitting               prepares the data, and finds a start (see ``together``)
    outliers, screening   replace the problem by an easier one with the same solution
    solver                updates the multipliers, and checks the gap (see ``dual_bound``)
    newton                minimises the smoothed objective (see ``smoothed``, ``newton_system``)
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("torch_ufgm.linear needs scikit-learn: pip install scikit-learn") from error

from .estimators import LinearSVC, LinearSVR, QuantileRegressor

__all__ = ["LinearSVC", "LinearSVR", "QuantileRegressor"]
