"""The ``torch.optim`` contract. The mathematics is in ``method/``."""

from __future__ import annotations

import copy
import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from .binding import checkpoint
from .binding.groups import group_blocks, ignored_keys, trainable
from .binding.layout import MARK, check_parameters, mark_gradients
from .binding.oracle import Closure
from .binding.session import Session
from .groups import Group
from .method.hints import Hints
from .method.notices import Notice
from .method.options import Options, whole
from .method.oracle.evaluator import OutOfBudget
from .status import Outcome, Status, UFGMWarning
from .tensors.precision import FullPrecision

NO_CLOSURE = """UFGM.step needs a closure, unless it has gradients and may take a stochastic step:

    def closure():
        optimizer.zero_grad()
        loss = loss_function(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""
SCALED_CLOSURE = (
    "UFGM cannot take a closure through GradScaler: it needs the true gradient at every call. "
    "Call scaler.step(optimizer) with none, or drop the scaler."
)


def _called_by_grad_scaler() -> bool:
    """Only the stack shows this. An optimizer can instead ask GradScaler to leave a mark, by
    ``_step_supports_amp_scaling``, but Lightning then refuses to clip its gradients.
    """
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__") for frame, _ in stack)
    return torch.amp.GradScaler.__module__ in modules


class UFGM(torch.optim.Optimizer):
    """Nesterov's Universal Fast Gradient Method, with a memory of cuts and restarts.

    It minimises F + Ψ, where the closure computes a convex F, smooth or not, and the groups'
    ``prox`` and ``projection`` hooks make up Ψ. A group may also have a ``geometry``.

    Args:
        eps, rtol: the target accuracy is ``max(eps, rtol * |objective|)``. With neither,
            ``eps`` is 1e-6.
        method: ``"auto"`` lets multiplier, quasi-Newton and Newton steps lead where they are
            faster. ``"restarted"`` takes only the paper's step, with restarts and the memory of
            cuts. ``"textbook"`` is the paper's Algorithm 1, or with an ``optimal_value`` its
            Algorithm 2.
        L0: the first smoothness estimate. By default it is taken from the first gradient, and
            the textbook method starts at 1.
        memory: how many vectors to keep for cuts and curvature. ``"auto"`` keeps up to
            128 within 256 MiB.
        restart: whether to restart as the accuracy improves. By default the method decides.
        optimal_value: the minimum of F + Ψ, if known. Certificates take it on trust.
        radius: a bound on the Euclidean distance from the starting point to a minimiser, if
            known. Certificates take it on trust.
        prox, projection: hooks for the groups that have none of their own.
        process_group: the ranks that share this problem. ``"auto"`` finds those of a DDP model
            or of DTensor parameters; None keeps plain parameters independent.
        stochastic: True if each closure call draws a new batch; False if none does. ``"auto"``
            takes stochastic steps for as long as the function keeps changing.
        smoothing: whether to recognise the closure's kinks and penalties, and keep multipliers
            for them. False treats it as a black box.
        max_violation: how far a certified result may miss one of the closure's ``constraints``.
        weight_decay: a ridge ``(weight_decay / 2) ‖x‖²`` on the groups that set none of their own.
        lr: ignored, with a warning. It is accepted for tools that always pass one.
    """

    _looping = True  # steps come from the user's own loop, and not from minimize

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
            eps,
            rtol,
            L0,
            memory,
            restart,
            optimal_value,
            radius,
            stochastic,
            smoothing,
            max_violation,
            method,
        )
        self._hints = Hints(self._options)  # what a run drops stays dropped in later sessions
        self._process_group = process_group
        # The run lives in a session, built at the first step, once wrappers and devices are
        # settled. Until then a loaded one waits as a snapshot.
        self._session: Session | None = None
        self._snapshot: checkpoint.Snapshot | None = None
        self._observers: list[Callable[[bool], None]] = []  # told whether a run has just ended
        self._said: set[str] = set()  # the warnings about group keys
        defaults = {"prox": prox, "projection": projection}
        defaults |= {"weight_decay": weight_decay} if weight_decay else {}
        defaults |= {} if lr is None else {"lr": lr}
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(Group(param_group))
        try:
            params = self.param_groups[-1]["params"]
            if len(set(params)) < len(params):
                raise ValueError("a parameter appears twice in one group")
            check_parameters(self._trainable())
            list(group_blocks(self.param_groups[-1]))
        except Exception:
            self.param_groups.pop()
            raise
        *earlier, given = (group.get("lr") is not None for group in self.param_groups)
        if given and not any(earlier):
            warnings.warn(
                "UFGM sets its own step sizes, and ignores lr.", UFGMWarning, stacklevel=2
            )
        self._warn_of_keys()
        for p in params:
            # With an empty state, torch.distributed.checkpoint would call step(None).
            self.state[p] = {}

    def _warn_of_keys(self) -> None:
        for text in (text for group in self.param_groups for text in ignored_keys(group)):
            if text not in self._said:
                self._said.add(text)
                warnings.warn(text, UFGMWarning, stacklevel=3)

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in trainable(group)]

    @property
    def status(self) -> Status:
        """Where the run stood after its last step."""
        if self._session:
            return self._session.solver.status()
        return self._snapshot.status if self._snapshot else Status()

    @property
    def multipliers(self) -> list[Tensor]:
        """An estimate of each constraint's Lagrange multipliers, in the closure's order."""
        return self._current_session().solver.multipliers()

    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """One iteration. Leaves the iterate in the parameters, and returns the loss there.

        With no closure it is a stochastic step on the gradients that are there, and returns None.
        """
        if torch.compiler.is_compiling():  # the method branches on values; a closure may compile
            return torch.compiler.disable(self._step)(closure)
        return self._step(closure)

    def _step(self, closure: Closure | None) -> Tensor | None:
        if closure is None:
            self._step_on_gradients()
            self._notify(ended=False)
            return None
        if self._looping and _called_by_grad_scaler():
            raise RuntimeError(SCALED_CLOSURE)
        with self._running(closure, self._looping) as (session, accumulated):
            session.solver.advance(accumulated, self._looping)
        self._notify(ended=False)
        return session.loss()

    def _step_on_gradients(self) -> None:
        session = self._current_session()
        allowed = self._options.stochastic is True or self._options.detects_batches
        if not (allowed and session.layout.users_gradients()):
            raise TypeError(NO_CLOSURE)
        with torch.no_grad(), session.oracle.full_precision:
            if self._options.stochastic == "auto":
                session.context.warn(Notice.NO_CLOSURE)
            if not (session.solver.sampler and session.take_up_edits()):
                session.begin(sampling=True)
            session.solver.step_on_gradients()
            session.layout.mark()

    def minimize(
        self, closure: Closure, max_evals: int = 10_000, *, progress: bool = False
    ) -> Status:
        """Step until the run ends, calling the closure at most ``max_evals`` more times."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.minimize)(closure, max_evals, progress=progress)
        max_evals = whole("max_evals", max_evals, 1)
        spent = self._current_session().oracle.evaluations
        self._looping = False
        try:
            with tqdm(total=max_evals, disable=not progress, desc="UFGM", unit="call") as bar:
                self._iterate(closure, bar, spent, max_evals)
                session = self._current_session()
                session.oracle.set_limit(spent + max_evals)
                if session.solver.run or session.solver.sampler:
                    with suppress(OutOfBudget), self._running(closure):
                        session.solver.close()
        finally:
            self._current_session().oracle.set_limit(math.inf)
            self._looping = True
        self._notify(ended=True)
        status = self.status
        if status.outcome is Outcome.BUDGET and self._options.stochastic is not True:
            warnings.warn(
                f"UFGM ended on its budget (max_evals): {status}", UFGMWarning, stacklevel=2
            )
        elif status.outcome is Outcome.INFEASIBLE or (
            status.outcome is Outcome.STALLED and status.target < status.estimated_gap < math.inf
        ):
            # An estimate of inf comes with a warning of its own, which names the cause.
            warnings.warn(f"UFGM ended {status.outcome}: {status}", UFGMWarning, stacklevel=2)
        return status

    def _iterate(self, closure: Closure, bar: tqdm, spent: int, budget: int) -> None:
        def allot() -> Session:
            session = self._current_session()
            session.oracle.set_limit(spent + budget - session.solver.calls_to_close(budget))
            return session

        try:
            resumed = allot().solver.leader is not None
            with self._running(closure) as (session, _):
                if resumed:  # F may have changed since the last call
                    session.solver.audit()
            while True:
                self.step(closure)
                if not bar.disable:
                    status = self.status
                    bar.set_postfix(objective=status.objective, gap=status.gap, refresh=False)
                    bar.update(status.evaluations - spent - bar.n)
                if allot().context.tally.outcome is not Outcome.RUNNING:
                    return
        except OutOfBudget:
            self._current_session().context.tally.set_outcome(Outcome.BUDGET)

    def warm_restart(self, **options: Any) -> None:
        """Take the current parameters as the start of a new problem.

        All that was learnt about the old one is dropped, ``optimal_value`` and ``radius``
        included. ``options`` are new values for the constructor's arguments, but for the hooks,
        ``weight_decay`` and ``process_group``.
        """
        known = asdict(self._options)
        if unknown := options.keys() - known.keys():
            raise TypeError(f"warm_restart takes {', '.join(known)}; got {', '.join(unknown)}")
        self._options = self._options.revised(**{"optimal_value": None, "radius": None} | options)
        self._hints = Hints(self._options)
        before = self.status
        self._session = None
        self._snapshot = checkpoint.counting_from(before, self._options)

    @contextmanager
    def _running(self, closure: Closure, looping: bool = False) -> Iterator[tuple[Session, bool]]:
        """The run, up to date, and whether the user has accumulated gradients.

        However the block ends, the last accepted point is put back.
        """
        if not callable(closure):
            raise TypeError(NO_CLOSURE)
        session = self._current_session()
        with torch.no_grad(), session.oracle.full_precision:
            current = session.take_up_edits()
            accumulated = looping and session.find_accumulated()  # minimize drops what it finds
            session.oracle.attach(closure)
            try:
                if not current:
                    session.begin(looping=looping, accumulated=accumulated)
                yield session, accumulated
            finally:
                session.oracle.detach()
                session.write_iterate()

    def _current_session(self) -> Session:
        if self._session and self._session.serves(self.param_groups):
            return self._session
        # Its tensors outlive a caller's inference mode, in which they could not be updated.
        with torch.inference_mode(False), torch.no_grad(), FullPrecision(self._device()):
            return self._new_session()

    def _device(self) -> torch.device:
        return next((p.device for p in self._trainable()), torch.device("cpu"))

    def _new_session(self) -> Session:
        self._warn_of_keys()
        old = self._session
        snapshot = checkpoint.capture(old) if old else self._snapshot
        session = Session(self.param_groups, self._options, self._hints, self._process_group)
        if snapshot:
            checkpoint.resume(session, snapshot)
        if old:
            session.oracle.set_limit(old.oracle.limit)
        self._session, self._snapshot = session, None
        return session

    def _add_observer(self, observer: Callable[[bool], None]) -> None:
        self._observers.append(observer)

    def _remove_observer(self, observer: Callable[[bool], None]) -> None:
        self._observers.remove(observer)

    def _notify(self, ended: bool) -> None:
        for observer in list(self._observers):
            observer(ended)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _capture(self) -> checkpoint.Snapshot:
        if self._session or (self._snapshot and not self._snapshot.fits(self._trainable())):
            return checkpoint.capture(self._current_session())
        return self._snapshot or checkpoint.blank(self._trainable(), self._options)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the run, in tensors and plain values. Hooks are not saved."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        snapshot = self._capture()
        if snapshot is self._snapshot:
            snapshot = snapshot.copy()
        state_dict = checkpoint.pack(self.param_groups, snapshot)
        for index, p in enumerate(p for group in self.param_groups for p in group["params"]):
            if own := self.state.get(p):  # entries that the user has put there
                state_dict["state"][index] = own | state_dict["state"].get(index, {})
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = post_hook(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a saved run and its options, keeping this optimizer's hooks."""
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, copy.copy(state_dict)) or state_dict
        snapshot = checkpoint.unpack(self.param_groups, state_dict)
        self._options, self._session, self._snapshot = snapshot.options, None, snapshot
        self._hints = Hints(self._options)
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=True):
            group.update({k: v for k, v in saved.items() if k not in checkpoint.RESERVED})
            for key, p in zip(saved["params"], group["params"], strict=True):
                entries = state_dict["state"].get(key, {}).items()
                self.state[p] = copy.deepcopy(
                    {k: v for k, v in entries if k not in checkpoint.STATE}
                )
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
            self._snapshot = checkpoint.unpack(self.param_groups, state["checkpoint"])
            self._options, self._session, self._observers = self._snapshot.options, None, []
            self._hints = Hints(self._options)
            self._said = set()
            mark_gradients([p for p in self._trainable() if hasattr(p.grad, MARK)])  # now copies
