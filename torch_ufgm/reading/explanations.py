"""The sentences of ``UFGM.explain``. Each obstacle says what to write instead."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .graph import Node, operation, saved
from .notes import note_on
from .rules.operations import DIFFERENCES, KNOWN, PRODUCTS, argument_in_the_way

BY_HAND = "Name kinks with torch_ufgm.nonsmooth or losses, and give penalties as prox hooks."

NOT_STARTED = "The closure has not been read yet. Call step or minimize first."
NOTHING_TO_FIND = (
    "Nothing was recognised: no plain kink or penalty was seen that needs it. A kink whose mask "
    "goes through detach, item or NumPy may not show; write it with clamp, maximum or where."
)

SMOOTHING_OFF = "smoothing=False treats the closure as a black box. Leave that option out."
AS_WRITTEN = (
    "The paper's own algorithms, and a run with no memory, take the closure as it is written. "
    'Use method="auto" or "restarted", or give penalties as prox hooks.'
)
SEVERAL_PROCESSES = f"A closure that several processes share is not read. {BY_HAND}"
STOCHASTIC = "Stochastic steps do not read the closure. Give penalties as prox hooks."
NO_BUDGET = (
    "max_evals left too few calls to test the reading. It is tried again with the next step."
)

NO_BACKWARD = (
    "No plain backward() on a scalar loss was seen in the closure's own thread. Call "
    f"loss.backward() there, with no gradient argument. Or: {BY_HAND}"
)
COMPILED = f"Compiled code is not read. Leave the loss uncompiled. Or: {BY_HAND}"
CHECKPOINTED = f"Code under activation checkpointing is not read. {BY_HAND}"
SVD_DRIVER = "An SVD with a driver of its own is not read. Leave out the driver argument."
NETWORK = (
    "Tensors that depend on different parameters are multiplied, as in a network, so the loss is "
    "not read. Give penalties as prox hooks."
)
ACTIVATION = (
    "A relu is used as an activation, which the rules of convexity cannot follow, so the loss is "
    "not read. Give penalties as prox hooks."
)
FAILED = "The reader failed on this closure ({error}). " + BY_HAND
OTHER_LOSS = (
    "The closure returns another value than the sum of the losses that it calls backward on. Scale "
    "the loss before backward and not after it, or use full_batch_closure."
)

OTHER_GRADIENT = (
    "Test failed: the gradient left in the parameters is not that of the loss. Remove any mask, "
    "clipping, hook or scaling of gradients. To fix entries, use prox.Box with equal bounds."
)
NO_TEST_POINTS = (
    "Test failed: the closure raises, or is not finite, at the points around its start. Keep the "
    "parameters in the loss's domain with a projection."
)
NOT_REPEATABLE = (
    "Test failed: two calls at one point disagree. Make the closure deterministic, or pass "
    "stochastic=True."
)
PENALTY_VARIES = (
    "Test failed: a penalty's weights differ from point to point, as under a mask, a branch or a "
    "factor that is computed from the parameters. Write it with abs, clamp or norm, and constants."
)
GRAPH_VARIES = (
    "Test failed: the closure runs other operations at other points, as under an if on the "
    "parameters. Write the branch with clamp, maximum or where."
)
CONSTANT_VARIES = (
    "Test failed: a constant of {operations} differs from point to point, so it is computed from "
    "the parameters by detach, item, NumPy or a mask. Write it with clamp, maximum or where."
)
NOT_AFFINE = (
    "Test failed: {operations} is not affine, and there is no rule for its curvature. " + BY_HAND
)
CANCELLED_L1 = (
    "Test failed: the rest of the loss takes back part of the L1 term's kink. Write the L1 term "
    "once, with its net weight."
)
SHUFFLED = (
    "The data differ from call to call, as from a shuffled loader, so kinks cannot keep their "
    "multipliers. Turn shuffling off."
)
CONTRADICTED = (
    "What was recognised at the start did not hold later in the run, so the closure is taken as it "
    "is written until warm_restart."
)

NOT_FOLLOWED = "The rules of convexity cannot follow {operations}."
PENALTY_STAYS = (
    "So {terms} stays in the closure. Give it to its group as weight_decay or a prox hook."
)
KINKS_UNNAMED = (
    "So no kink is named. If the loss is convex, write that part with relu, a one-sided clamp, abs "
    "or huber_loss, or with torch_ufgm.nonsmooth or losses."
)
NOT_JOINED = (
    "The prox of {terms} together with the group's other terms is not known, so it stays in the "
    "closure. Give the prox of the sum as the group's hook."
)
NO_NAME = (
    "The kink in {operations} cannot be named, which slows the run. Write it with relu, "
    "abs, clamp, amax or norm, in the closure's own thread."
)
NO_MATRIX_HOOK = (
    "This norm of singular values stays in the closure, which slows the run. Only the nuclear norm "
    'of a whole parameter becomes a hook, as in torch.linalg.matrix_norm(W, "nuc").'
)

# The most operations that one sentence lists. Raising it makes the text longer.
MOST_LISTED = 6


def report(found: Sequence[str], obstacles: Sequence[str]) -> str:
    """The whole text, which also reads well as Markdown."""
    if not (found or obstacles):
        return NOTHING_TO_FIND
    sections = [_section("Recognised:", found) if found else "Nothing was recognised."]
    if obstacles:
        sections.append(_section("In the way:", obstacles))
    return "\n\n".join(sections)


def _section(title: str, lines: Sequence[str]) -> str:
    return "\n".join([title, "", *(f"- {line}" for line in lines)])


def listed(phrases: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(phrases))
    shown = ", ".join(distinct[:MOST_LISTED])
    return shown + " and others" if len(distinct) > MOST_LISTED else shown


def name_of(node: Node) -> str:
    """The operation as a user would write it, such as "log_softmax"."""
    name = operation(node)
    if name.startswith("Function "):
        return f"the custom {name}"
    if name == "CopySlices":
        return "an in-place operation on a view"
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def dead_end(node: Node) -> str:
    """The operation at which the rules stopped, and why if there is more to say."""
    name = name_of(node)
    if note_on(node).is_switch:
        return f"{name} with a mask that does not spell a maximum or a minimum"
    if operation(node) not in KNOWN:
        return name
    argument = argument_in_the_way(node)
    if argument:
        value = saved(node, argument)
        shown = f"this {argument}" if hasattr(value, "shape") else f"{argument}={value!r}"
        return f"{name} with {shown}"
    if operation(node) in DIFFERENCES:
        return f"{name} (of a convex and a concave term)"
    if operation(node) in PRODUCTS:
        return f"{name} (a product that is neither a square nor a multiple of one sign)"
    if operation(node) == "Clamp":
        return "clamp (with two bounds, or of a tensor with the wrong curvature)"
    return f"{name} (of this operand)"
