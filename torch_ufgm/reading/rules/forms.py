"""What is known about a tensor as a function of the parameters, and how sums and multiples keep it.

These are the attributes of disciplined convex programming (Grant, Boyd and Ye, 2006): curvature and
sign. A few more serve the spellings that are common in PyTorch, such as ``log(1 + exp(s))``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto


class Kinks(Enum):
    """Where a tensor is not smooth."""

    NONE = auto()
    ADDED = auto()  # it is a smooth function plus convex piecewise linear terms
    SUBTRACTED = auto()  # it is a smooth function minus such terms
    OTHER = auto()  # nothing is known


# What kinks become when their function is negated. The other kinds stay as they are.
_NEGATED = {Kinks.ADDED: Kinks.SUBTRACTED, Kinks.SUBTRACTED: Kinks.ADDED}


@dataclass(frozen=True)
class Form:
    """Holds for every entry of a tensor. Whatever is not set is not known."""

    convex: bool = False
    concave: bool = False
    sign: int = 0  # 1 if it is never negative, and −1 if it is never positive
    kinks: Kinks = Kinks.OTHER
    piecewise_linear: bool = False
    log_convex: bool = False
    log_concave: bool = False
    logistic: bool = False  # it is the sigmoid of an affine tensor, or one less that
    squares: bool = False  # it is a sum of squares of affine tensors
    smooth_when_squared: bool = False  # it has one kink, and is zero there
    entries: bool = False  # it is a multiple of one entry of a parameter, plus a constant
    shifted: bool = False  # and that constant need not be zero
    rectified: bool = False  # it is a linear function of a relu's output

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    @property
    def has_curvature(self) -> bool:
        """Whether it is known to be convex or concave."""
        return self.convex or self.concave

    @property
    def smooth(self) -> bool:
        return self.kinks is Kinks.NONE


# The form of a function about which the rules show nothing.
UNKNOWN = Form()
# The form of an affine function of the parameters.
AFFINE = Form(convex=True, concave=True, kinks=Kinks.NONE, piecewise_linear=True)
# The form of a parameter itself.
PARAMETER = replace(AFFINE, entries=True)


def smooth_function_of(inner: Form, *, convex: bool = False, concave: bool = False) -> Form:
    """The form of a smooth function of ``inner``, whose curvature the caller has worked out."""
    return Form(convex, concave, kinks=Kinks.NONE if inner.smooth else Kinks.OTHER)


def scaled(form: Form, sign: int) -> Form:
    """The form of ``form`` times a constant with this sign, which is 0 if it is not known."""
    if sign > 0:
        return replace(form, logistic=False)
    if sign == 0 and not form.affine:
        return smooth_function_of(form)
    return replace(
        form,
        convex=form.concave,
        concave=form.convex,
        sign=sign * form.sign,
        kinks=_NEGATED.get(form.kinks, form.kinks),
        log_convex=False,
        log_concave=False,
        logistic=False,
        squares=False,
    )


def summed(forms: Sequence[Form]) -> Form:
    """The form of any sum of entries of these tensors, with positive weights."""
    signs = {form.sign for form in forms}
    kinks = {form.kinks for form in forms} - {Kinks.NONE} or {Kinks.NONE}
    return Form(
        convex=all(form.convex for form in forms),
        concave=all(form.concave for form in forms),
        sign=signs.pop() if len(signs) == 1 else 0,
        kinks=kinks.pop() if len(kinks) == 1 else Kinks.OTHER,
        piecewise_linear=all(form.piecewise_linear for form in forms),
        log_convex=all(form.log_convex for form in forms),
        squares=all(form.squares for form in forms),
        rectified=any(form.rectified for form in forms),
    )


def gathered(forms: Sequence[Form]) -> Form:
    """The form of a tensor whose entries are each taken from one of these tensors."""
    entries = all(form.entries for form in forms)
    return replace(summed(forms), entries=entries, shifted=any(form.shifted for form in forms))


def with_constant(form: Form, sign: int = 0) -> Form:
    """The form after a constant with this sign is added, or takes the place of some entries."""
    stays_nonnegative = sign > 0 and form.sign > 0
    return replace(
        form,
        sign=form.sign if sign == form.sign else 0,
        log_convex=form.log_convex and stays_nonnegative,
        log_concave=False,
        logistic=False,
        squares=form.squares and stays_nonnegative,
        smooth_when_squared=False,
        shifted=True,
    )
