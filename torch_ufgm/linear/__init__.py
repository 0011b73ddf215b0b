"""Linear SVMs and quantile regression with a certified gap, as scikit-learn estimators."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("torch_ufgm.linear needs scikit-learn: pip install scikit-learn") from error

from .estimators import LinearSVC, LinearSVR, QuantileRegressor

__all__ = ["LinearSVC", "LinearSVR", "QuantileRegressor"]
