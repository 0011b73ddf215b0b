"""``UFGM``, which offers the method as a ``torch.optim`` optimizer.

This file holds the public interface. Each step goes to a ``Session`` (``binding/session.py``),
which connects the parameter groups to the mathematics in ``method/``. The method is from Nesterov's
"Universal gradient methods for convex optimization problems". Pickles name this module, so the
class cannot move.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from .binding import checkpoint, snapshot
from .binding.grad_scaler import refuse_grad_scaler
from .binding.gradient_marks import renew_marks, users_gradients
from .binding.group_keys import ignored_keys
from .binding.groups import group_blocks, trainable
from .binding.layout import check_parameters
from .binding.oracle import Closure
from .binding.session import Session
from .binding.snapshot import Snapshot
from .groups import Group
from .method.hints import Hints
from .method.notices import Notice
from .method.options import Options, whole
from .method.oracle.evaluator import OutOfBudget
from .status import Outcome, Status, UFGMWarning
from .tensors.precision import FullPrecision

# The error for a step that has no closure and cannot be a stochastic one.
NEEDS_CLOSURE = """\
UFGM.step needs a closure, unless it has gradients and may take a stochastic step:

    def closure():
        optimizer.zero_grad()
        loss = loss_function(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""

# Called after each step with False, and at the end of ``minimize`` with True.
Observer = Callable[[bool], None]


def _ending_warning(status: Status, options: Options) -> str | None:
    """The warning for a ``minimize`` that has not converged, or None."""
    if status.converged or options.stochastic is True:  # stochastic steps always use their budget
        return None
    if status.outcome is Outcome.BUDGET:
        return f"UFGM ended on its budget (max_evals): {status}"
    return f"UFGM ended {status.outcome}: {status}"


class UFGM(torch.optim.Optimizer):
    """Nesterov's Universal Fast Gradient Method, with a memory of cuts and restarts.

    It minimises F + Ψ, where the closure computes a convex F, smooth or not, and the groups'
    ``prox`` and ``projection`` hooks make up Ψ. A group may also have a ``geometry``.

    Args:
        params: The parameters to optimise, or dictionaries that define groups of them. All must
            be float32, or all float64, and on one device.
        eps: The absolute accuracy. The target is ``max(eps, rtol * |objective|)`` (default: 1e-6,
            unless ``rtol`` is given).
        method: ``"auto"`` lets multiplier, quasi-Newton and Newton steps lead where they are
            faster. ``"restarted"`` takes only the paper's step, with restarts and the memory of
            cuts. ``"textbook"`` is the paper's Algorithm 1, or with an ``optimal_value`` its
            Algorithm 2 (default: ``"auto"``).
        rtol: The relative accuracy (default: 0).
        L0: The first smoothness estimate (default: taken from the first gradient, or 1 for the
            textbook method).
        memory: How many vectors to keep for cuts and curvature. ``"auto"`` keeps up to 128
            within 256 MiB (default: ``"auto"``).
        restart: Whether to restart as the accuracy improves (default: the method decides).
        optimal_value: The minimum of F + Ψ, if known. Certificates take it on trust
            (default: None).
        radius: A bound on the Euclidean distance from the starting point to a minimiser, if
            known. Certificates take it on trust (default: None).
        prox: The penalty of the groups that have none of their own (default: None).
        projection: The constraint set of the groups that have none of their own (default: None).
        process_group: The ranks that share this problem. ``"auto"`` finds those of a DDP model
            or of DTensor parameters; None keeps plain parameters independent
            (default: ``"auto"``).
        stochastic: True if each closure call draws a new batch; False if none does. ``"auto"``
            takes stochastic steps for as long as the function keeps changing
            (default: ``"auto"``).
        smoothing: Whether to recognise the closure's kinks and penalties, and keep multipliers
            for them. False treats it as a black box (default: True).
        max_violation: How far a certified result may miss one of the closure's ``constraints``
            (default: 1e-6).
        weight_decay: A ridge ``(weight_decay / 2) ‖x‖²`` on the groups that set none of their own
            (default: 0).
        lr: Ignored, with a warning. It is accepted for tools that always pass one
            (default: None).

    Raises:
        TypeError: If an argument, a hook or a parameter has a type that is not supported.
        ValueError: If an argument is out of range or contradicts ``method``, or if a group is
            refused by :meth:`add_param_group`.

    Example:
        >>> optimizer = UFGM(model.parameters(), prox=prox.L1(0.01))
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = loss_function(model(inputs), targets)
        ...     loss.backward()
        ...     return loss
        >>> status = optimizer.minimize(closure)
    """

    # Whether steps come from the user's own loop. It is False only inside ``minimize``.
    _looping = True

    def __init__(
        self,
        params: ParamsT,
        eps: float | None = None,
        *,
        method: str = "auto",
        rtol: float = 0.0,
        L0: float | None = None,
        memory: int | str = "auto",
        restart: bool | None = None,
        optimal_value: float | None = None,
        radius: float | None = None,
        prox: Any = None,
        projection: Any = None,
        process_group: Any = "auto",
        stochastic: bool | str = "auto",
        smoothing: bool = True,
        max_violation: float = 1e-6,
        weight_decay: float = 0.0,
        lr: float | None = None,
    ) -> None:
        if process_group not in ("auto", None) and not hasattr(process_group, "rank"):
            raise TypeError(f'process_group must be "auto", None or a group, got {process_group!r}')
        self._options = Options(
            eps=eps,
            rtol=rtol,
            L0=L0,
            memory=memory,
            restart=restart,
            optimal_value=optimal_value,
            radius=radius,
            stochastic=stochastic,
            smoothing=smoothing,
            max_violation=max_violation,
            method=method,
        )
        self._hints = Hints(self._options)  # what a run drops stays dropped in later sessions
        self._process_group = process_group
        # The run lives in a session, built at the first step, once wrappers and devices are
        # settled. Until then a loaded one waits as a snapshot.
        self._session: Session | None = None
        self._snapshot: Snapshot | None = None
        self._observers: list[Observer] = []
        self._key_warnings: set[str] = set()  # those about group keys that have been given
        defaults = {"prox": prox, "projection": projection}
        if weight_decay:
            defaults["weight_decay"] = weight_decay
        if lr is not None:
            defaults["lr"] = lr
        super().__init__(params, defaults)

    @property
    def status(self) -> Status:
        """Where the run stood after its last step, as an immutable :class:`Status`."""
        if self._session:
            return self._session.solver.status()
        return self._snapshot.status if self._snapshot else Status()

    @property
    def multipliers(self) -> list[Tensor]:
        """An estimate of the Lagrange multipliers of the closure's ``constraints``.

        Returns:
            One tensor for each constraint, in the closure's order. The list is empty before the
            first step, and if there are no constraints.

        Raises:
            RuntimeError: If there are constraints but no memory of cuts, as with ``memory=0``.
        """
        return self._current_session().solver.multipliers()

    def explain(self) -> str:
        """Say what was recognised in the closure, and what stood in the way of the rest.

        Kinks and penalties that are recognised give speed, exact zeros and a certificate. For each
        one that was not, the text names the operation or the failed test, and what to write
        instead. It describes the last ``step`` or ``minimize``, and calls no closure.

        Returns:
            A few lines of text. ``TensorBoardMonitor`` logs the same, as ``ufgm/recognised``.
        """
        return self._current_session().explanation()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. If a run has begun, the next step starts a new one.

        Args:
            param_group: The tensors under ``"params"``, and optionally a ``"prox"``, a
                ``"projection"``, a ``"geometry"``, a ``"weight_decay"`` and a ``"name"``.

        Raises:
            TypeError: If a hook is of the wrong kind, or a parameter is complex, sparse or in
                half precision.
            ValueError: If a parameter appears twice, the parameters differ in dtype or device,
                a hook does not suit its tensors, or a key is a misspelt hook or an option of the
                whole optimizer. After either error the optimizer is unchanged.
        """
        super().add_param_group(Group(param_group))
        *earlier_groups, group = self.param_groups
        try:
            self._check_group(group)
        except Exception:
            self.param_groups.pop()
            raise
        had_lr = any(earlier.get("lr") is not None for earlier in earlier_groups)
        if group.get("lr") is not None and not had_lr:
            warnings.warn(
                "UFGM sets its own step sizes, and ignores lr.", UFGMWarning, stacklevel=2
            )
        self._warn_of_keys()
        for p in group["params"]:
            # With an empty state, torch.distributed.checkpoint would call step(None).
            self.state[p] = {}

    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """Take one iteration, which may call the closure several times.

        The iterate is left in the parameters. If the closure raises, they hold the last accepted
        point.

        Args:
            closure: Computes the loss, calls ``backward`` on it, and returns it. With none, this
                is a stochastic step on the gradients that the parameters hold (default: None).

        Returns:
            The loss at the iterate, or that of the batch after a stochastic step. With no closure,
            None.

        Raises:
            TypeError: If the closure returns no loss, or if there is no closure and no stochastic
                step can be taken.
            ValueError: If the loss is not one real number, or is not finite at the start of a run.
            RuntimeError: If the closure leaves no gradient, comes through a ``GradScaler``, or has
                constraints on changing batches; if ranks disagree; or if the objective appears
                to be unbounded below.
        """
        if torch.compiler.is_compiling():  # the method branches on values; a closure may compile
            return torch.compiler.disable(self._step)(closure)
        return self._step(closure)

    def minimize(
        self, closure: Closure, max_evals: int = 10_000, *, progress: bool = False
    ) -> Status:
        """Step until the run ends, and leave the result in the parameters.

        A last prox step gives the result its exact zeros. Calling this again continues the run.
        A run that has not converged gives a :class:`UFGMWarning`, which says why.

        Args:
            closure: Computes the loss, calls ``backward`` on it, and returns it.
            max_evals: The most closure calls to make, beyond those made so far (default: 10,000).
            progress: Whether to show a progress bar (default: False).

        Returns:
            The final :class:`Status`. Its ``outcome`` says how the run ended.

        Raises:
            ValueError: If ``max_evals`` is not a positive integer. The errors of :meth:`step` are
                passed on as well.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.minimize)(closure, max_evals, progress=progress)
        max_evals = whole("max_evals", max_evals, 1)
        spent = self._current_session().oracle.evaluations
        self._looping = False
        try:
            with tqdm(total=max_evals, disable=not progress, desc="UFGM", unit="call") as bar:
                self._step_until_ended(closure, bar, spent, max_evals)
                self._close_run(closure, limit=spent + max_evals)
        finally:
            self._current_session().oracle.set_limit(math.inf)
            self._looping = True
        self._notify(ended=True)
        status = self.status
        warning = _ending_warning(status, self._options)
        if warning:
            warnings.warn(warning, UFGMWarning, stacklevel=2)
        return status

    def warm_restart(self, **options: Any) -> None:
        """Take the current parameters as the start of a new problem.

        All that was learnt about the old one is dropped, ``optimal_value`` and ``radius``
        included. The status keeps its counts. Call this after changing the closure on purpose.

        Args:
            **options: New values for the constructor's arguments, other than ``params``, the
                hooks, ``weight_decay``, ``process_group`` and ``lr``. The rest keep their values.

        Raises:
            TypeError: If an option is not one of those, or has the wrong type.
            ValueError: If an option is out of range, or contradicts ``method``.
        """
        known = asdict(self._options)
        unknown = options.keys() - known.keys()
        if unknown:
            raise TypeError(f"warm_restart takes {', '.join(known)}; got {', '.join(unknown)}")
        changes = {"optimal_value": None, "radius": None} | options
        revised = self._options.revised(**changes)
        self._continue_from(snapshot.counting_from(self.status, revised))

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the run and its options, for :meth:`load_state_dict`.

        Returns:
            A dictionary with ``"state"`` and ``"param_groups"``, which holds only tensors and
            plain values. The groups' ``prox``, ``projection`` and ``geometry`` are not saved.
        """
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        saved = self._capture()
        if saved is self._snapshot:
            saved = saved.copy()
        state_dict = checkpoint.pack(self.param_groups, saved)
        self._save_users_state(state_dict["state"])
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = post_hook(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a saved run and its options, keeping this optimizer's hooks.

        The saved run goes on if the parameters and the hooks are those that it was saved with.
        Otherwise the next step starts a new run.

        Args:
            state_dict: The result of :meth:`state_dict`, from this release or an earlier one.

        Raises:
            ValueError: If it is not UFGM's, is damaged, has a newer format, or does not match the
                parameters in number, shape, dtype or sharding. The optimizer is then unchanged.
        """
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = pre_hook(self, copy.copy(state_dict)) or state_dict
        self._continue_from(checkpoint.unpack(self.param_groups, state_dict))
        self._load_users_state(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        # A process group cannot be copied; a copy looks for its own.
        group = None if self._process_group is None else "auto"
        saved = checkpoint.pack(self.param_groups, self._capture())
        return {**super().__getstate__(), "_process_group": group, "checkpoint": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "checkpoint"})
        if "checkpoint" in state:
            self._continue_from(checkpoint.unpack(self.param_groups, state["checkpoint"]))
            self._observers = []
            self._key_warnings = set()
            renew_marks(self._trainable())

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in trainable(group)]

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if the group, which has just been added, is one that no run could use."""
        if len(set(group["params"])) < len(group["params"]):
            raise ValueError("a parameter appears twice in one group")
        check_parameters(self._trainable())
        list(group_blocks(group))  # building the blocks checks the keys and the hooks

    def _warn_of_keys(self) -> None:
        """Warn, once for each, of the groups' keys that have no effect."""
        for group in self.param_groups:
            for text in ignored_keys(group):
                if text not in self._key_warnings:
                    self._key_warnings.add(text)
                    warnings.warn(text, UFGMWarning, stacklevel=3)

    def _step(self, closure: Closure | None) -> Tensor | None:
        """The body of ``step``, which is never compiled."""
        if closure is None:
            self._step_on_gradients()
            self._notify(ended=False)
            return None
        if self._looping:
            refuse_grad_scaler()
        with self._running(closure, self._looping) as session:
            accumulated = self._looping and session.accumulated
            session.solver.advance(accumulated, self._looping)
        self._notify(ended=False)
        return session.loss()

    def _step_on_gradients(self) -> None:
        """Take a stochastic step on the gradients that the user has computed."""
        session = self._current_session()
        allowed = self._options.stochastic is True or self._options.detects_batches
        if not (allowed and users_gradients(session.layout.params)):
            raise TypeError(NEEDS_CLOSURE)
        with torch.no_grad(), session.oracle.full_precision:
            if self._options.stochastic == "auto":
                session.context.warn(Notice.NO_CLOSURE)
            if not (session.solver.sampler and session.take_up_edits()):
                session.begin(sampling=True)
            session.solver.step_on_gradients()
            session.layout.mark()

    def _step_until_ended(self, closure: Closure, bar: tqdm, spent: int, budget: int) -> None:
        """Step until there is an outcome, within ``budget`` calls beyond the ``spent`` ones."""
        try:
            session = self._limit_steps(spent, budget)
            is_resumed = session.solver.leader is not None
            with self._running(closure) as session:
                if is_resumed:  # F may have changed since the last call
                    session.solver.audit()
            while True:
                self.step(closure)
                if not bar.disable:
                    status = self.status
                    bar.set_postfix(objective=status.objective, gap=status.gap, refresh=False)
                    bar.update(status.evaluations - spent - bar.n)
                session = self._limit_steps(spent, budget)
                if session.context.tally.outcome is not Outcome.RUNNING:
                    return
        except OutOfBudget:
            self._current_session().context.tally.set_outcome(Outcome.BUDGET)

    def _limit_steps(self, spent: int, budget: int) -> Session:
        """Limit the steps to the calls that ``_close_run`` does not need. Returns the session."""
        session = self._current_session()
        limit = spent + budget - session.solver.calls_to_polish(budget)
        session.oracle.set_limit(limit, reserve=session.solver.calls_to_measure_noise(budget))
        return session

    def _close_run(self, closure: Closure, limit: int) -> None:
        """Make the last calls of a ``minimize``, until the count of all calls reaches ``limit``."""
        session = self._current_session()
        session.oracle.set_limit(limit)
        if session.solver.run or session.solver.sampler:
            with suppress(OutOfBudget), self._running(closure):
                session.solver.close()

    @contextmanager
    def _running(self, closure: Closure, looping: bool = False) -> Iterator[Session]:
        """A block in which the solver is up to date, and can call the closure.

        However the block ends, the last accepted point is put back into the parameters.
        """
        if not callable(closure):
            raise TypeError(NEEDS_CLOSURE)
        session = self._current_session()
        with torch.no_grad(), session.oracle.full_precision:
            can_go_on = session.take_up_edits()
            if looping:  # minimize drops the gradients that it finds
                session.find_accumulated()
            session.oracle.attach(closure)
            try:
                if not can_go_on:
                    session.begin(looping=looping)
                yield session
            finally:
                session.oracle.detach()
                session.write_iterate()

    def _current_session(self) -> Session:
        """The session for the groups as they are. A new one is built if they have changed."""
        if self._session and self._session.serves(self.param_groups):
            return self._session
        params = self._trainable()
        device = params[0].device if params else torch.device("cpu")
        # Its tensors outlive a caller's inference mode, in which they could not be updated.
        with torch.inference_mode(False), torch.no_grad(), FullPrecision(device):
            return self._new_session()

    def _new_session(self) -> Session:
        """Build a session, which continues the last one or the waiting snapshot where it can."""
        self._warn_of_keys()
        old = self._session
        saved = snapshot.capture(old) if old else self._snapshot
        session = Session(self.param_groups, self._options, self._hints, self._process_group)
        if saved:
            snapshot.resume(session, saved)
        if old:
            session.oracle.set_limit(old.oracle.limit)
        self._session = session
        self._snapshot = None
        return session

    def _continue_from(self, saved: Snapshot) -> None:
        """Drop the session and take the snapshot's options. The next session resumes it."""
        self._options = saved.options
        self._hints = Hints(self._options)
        self._session = None
        self._snapshot = saved

    @torch.inference_mode(False)
    @torch.no_grad()
    def _capture(self) -> Snapshot:
        """The present state. It may be the waiting snapshot itself, and not a copy."""
        if not (self._session or self._snapshot):
            return snapshot.blank(self._trainable(), self._options)
        if self._snapshot and self._snapshot.fits(self._trainable()):
            return self._snapshot
        return snapshot.capture(self._current_session())

    def _save_users_state(self, states: dict[int, Any]) -> None:
        """Add to the packed ``states`` the entries that the user has put into ``self.state``."""
        params = [p for group in self.param_groups for p in group["params"]]
        for index, p in enumerate(params):
            users_entries = self.state.get(p)
            if users_entries:
                states[index] = users_entries | states.get(index, {})

    def _load_users_state(self, state_dict: dict[str, Any]) -> None:
        """Load the entries of the groups and of the states that are no part of the format."""
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=True):
            group.update(
                {k: v for k, v in saved.items() if k not in checkpoint.RESERVED_GROUP_KEYS}
            )
            for key, p in zip(saved["params"], group["params"], strict=True):
                state = state_dict["state"].get(key, {})
                users_entries = {k: v for k, v in state.items() if k not in checkpoint.STATE_KEYS}
                self.state[p] = copy.deepcopy(users_entries)

    def _add_observer(self, observer: Observer) -> None:
        self._observers.append(observer)

    def _remove_observer(self, observer: Observer) -> None:
        self._observers.remove(observer)

    def _notify(self, ended: bool) -> None:
        for observer in list(self._observers):  # an observer may remove itself
            observer(ended)
