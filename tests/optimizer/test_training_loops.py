"""The loops that people really have: no closure, accumulation, scalers, trained weights."""

# ruff: noqa: B023 - each closure is used up within its turn of the loop

import copy
import gc

import lightning
import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from torch_ufgm import UFGM, UFGMWarning, constraints
from torch_ufgm.method.steps import stochastic

pytestmark = pytest.mark.filterwarnings("ignore:The closure's function has changed")


def closure_of(optimizer, loss_function):
    def closure():
        optimizer.zero_grad()
        loss = loss_function()
        loss.backward()
        return loss

    return closure


def test_the_default_minibatch_loop_does_not_wreck_a_trained_network():
    """Ten steps from 86% accuracy. Adam, Prodigy and stochastic=True all stay above 80%."""
    torch.manual_seed(0)
    X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
    X, accuracies = X.float() / 16, []
    base = nn.Sequential(
        nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
    )
    adam = torch.optim.Adam(base.parameters())
    for rows in torch.randint(len(X), (600, 32)):
        adam.step(closure_of(adam, lambda: F.cross_entropy(base(X[rows]), y[rows])))
    X = X + 0.25 * torch.randn_like(X)  # the data to fine-tune on
    for seed in range(6):
        torch.manual_seed(seed)
        net = copy.deepcopy(base)
        optimizer = UFGM(net.parameters())
        for rows in torch.randint(len(X), (10, 8)):
            optimizer.step(closure_of(optimizer, lambda: F.cross_entropy(net(X[rows]), y[rows])))
        accuracies.append((net(X).argmax(1) == y).float().mean().item())
    assert min(accuracies) > 0.75


def test_stochastic_steps_get_going_on_small_batches():
    """Convex and noisy. 500 steps must gain half as much as Adam's at its default rate."""
    torch.manual_seed(0)
    X = torch.randn(20_000, 100)
    y = (torch.rand(20_000) < (X @ torch.randn(100) / 10).sigmoid()).float()
    batches, gains = torch.randint(20_000, (500, 4)), []

    def loss(rows=slice(None)):
        return F.binary_cross_entropy_with_logits(X[rows] @ w, y[rows])

    for build in (lambda p: UFGM(p, stochastic=True), torch.optim.Adam):
        w = torch.zeros(100, requires_grad=True)
        optimizer, before = build([w]), loss().item()
        for rows in batches:
            optimizer.step(closure_of(optimizer, lambda: loss(rows)))
        gains.append(before - loss().item())
    assert gains[0] > gains[1] / 2


def test_gradients_accumulated_before_the_step_are_used():
    """Three micro-batches run backward before step, the fourth inside it. Adam's answer is 4."""
    w = torch.zeros((), requires_grad=True)
    optimizer = UFGM([w], stochastic=True)

    def micro_batch(target):
        loss = (w - target) ** 2 / 4
        loss.backward()
        return loss

    for _ in range(300):
        optimizer.zero_grad()
        for target in (1.0, 2.0, 3.0):
            micro_batch(target)
        optimizer.step(lambda: micro_batch(10.0))
    assert w.item() == pytest.approx(4, abs=0.1)


def test_a_constraint_on_minibatches_is_refused():
    torch.manual_seed(2)
    X = torch.randn(2000, 20)
    y = (torch.rand(2000) < (X @ torch.randn(20) / 2).sigmoid()).float()
    net = nn.Linear(20, 1)
    optimizer = UFGM(net.parameters())

    def loss():
        fit = F.binary_cross_entropy_with_logits(net(X[rows]).squeeze(1), y[rows])
        return fit + constraints.at_most(net.weight.square().sum(), 0.25)

    with pytest.raises(RuntimeError, match=r"constraint.*projection.*full_batch_closure"):
        for rows in torch.randint(2000, (6, 128)):  # noqa: B007
            optimizer.step(closure_of(optimizer, loss))


def problem(rows=400, columns=200):
    torch.manual_seed(0)
    X = torch.randn(rows, columns, dtype=torch.float64)
    y = (X[:, 0] + 0.5 * torch.randn(rows)).sign()
    return X, y, torch.zeros(columns, dtype=torch.float64, requires_grad=True)


def network(width=8):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 1)).double()


def trained(step, steps=30, **options):
    """The weights after a loop whose body is ``step(optimizer, loss_of, rows)``."""
    (X, y, _), net = problem(64, 5), network()
    optimizer = UFGM(net.parameters(), **{"stochastic": True, **options})
    for k in range(steps):
        optimizer.zero_grad()
        step(
            optimizer,
            lambda rows: F.mse_loss(net(X[rows])[:, 0], y[rows]),
            torch.arange(8) + k % 8 * 8,
        )
    return nn.utils.parameters_to_vector(net.parameters()).detach()


def by_closure(optimizer, loss_of, rows):
    optimizer.step(closure_of(optimizer, lambda: loss_of(rows)))


def plainly(optimizer, loss_of, rows):
    loss_of(rows).backward()
    assert optimizer.step() is None


def accumulating(optimizer, loss_of, rows):
    (loss_of(rows[:4]) / 2).backward()
    optimizer.step(lambda: ((loss := loss_of(rows[4:]) / 2).backward(), loss)[1])


def scaled(unscale):
    scaler = torch.amp.GradScaler("cpu")

    def step(optimizer, loss_of, rows):
        for factor in (torch.inf, 1.0):  # the first overflows, and is skipped
            optimizer.zero_grad()
            scaler.scale(factor * loss_of(rows)).backward()
            if unscale:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()

    return step


@pytest.mark.parametrize("step", [plainly, accumulating, scaled(False), scaled(True)])
def test_every_kind_of_loop_takes_the_same_steps(step):
    torch.testing.assert_close(trained(step), trained(by_closure))


def test_auto_says_once_that_it_has_no_closure():
    with pytest.warns(UFGMWarning, match="no closure") as caught:
        torch.testing.assert_close(trained(plainly, stochastic="auto"), trained(plainly))
    assert len(caught) == 1
    with pytest.raises(TypeError, match="def closure"):
        trained(plainly, stochastic=False)


def test_a_large_model_in_segments_takes_the_same_steps(monkeypatch):
    whole = trained(plainly, weight_decay=0.1)
    monkeypatch.setattr(stochastic, "SEGMENT", 12)
    torch.testing.assert_close(trained(plainly, weight_decay=0.1), whole)


def test_a_line_search_does_not_drop_gradients_in_silence():
    with pytest.warns(UFGMWarning, match="accumulated before step"):
        trained(
            lambda optimizer, loss_of, _: accumulating(optimizer, loss_of, torch.arange(8)),
            1,
            stochastic=False,
        )


def test_gradients_that_the_closure_clears_are_no_cause_for_a_warning():
    X, y, w = problem(20, 5)
    (X @ w - y).square().mean().backward()
    optimizer = UFGM([w])
    assert optimizer.minimize(closure_of(optimizer, lambda: (X @ w - y).square().mean())).success


@pytest.mark.parametrize(("width", "steps_to_find_out"), [(8, 0), (5000, 1)])
def test_a_network_on_all_its_data_gets_the_line_search(width, steps_to_find_out):
    (X, y, _), losses = problem(64, 5), []
    for options, steps in (({}, 1 + steps_to_find_out), ({"stochastic": False}, 1)):
        optimizer = UFGM((net := network(width)).parameters(), **options)
        closure = closure_of(optimizer, lambda net=net: F.mse_loss(net(X)[:, 0], y))
        losses.append([optimizer.step(closure).item() for _ in range(steps)][-1])
    assert losses[0] == losses[1]


@pytest.mark.parametrize("layers", [1, 2, 4])
def test_finding_batches_keeps_the_weights_and_holds_no_memory(layers):
    torch.manual_seed(0)
    net, X = nn.Sequential(*(nn.Linear(101, 101) for _ in range(layers))), torch.randn(6, 4, 101)
    start = nn.utils.parameters_to_vector(net.parameters()).detach()
    optimizer = UFGM(net.parameters())
    for batch in X:
        optimizer.step(closure_of(optimizer, lambda batch=batch: (net(batch) - 1).square().mean()))
    assert (nn.utils.parameters_to_vector(net.parameters()) - start).abs().max() < 0.01
    gc.collect()
    held = {
        t.untyped_storage().data_ptr(): t.numel()
        for t in gc.get_objects()
        if type(t) is torch.Tensor and t.shape[-1:] == start.shape
    }
    assert sum(held.values()) <= 7 * len(start)  # four, two to work in, and `start`


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:Gradients that were accumulated")
@pytest.mark.parametrize("mode", [True, "auto"])
def test_lightning_with_accumulation_and_clipping(mode):
    """Each batch shows one weight, so a dropped gradient would leave that one at zero."""

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.zeros(4))

        def training_step(self, batch):
            return (batch @ self.w - 1).square().mean()

        def configure_optimizers(self):
            return UFGM(self.parameters(), stochastic=mode)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=60, accumulate_grad_batches=2, gradient_clip_val=0.5, accelerator="cpu", **quiet
    )
    trainer.fit(model := Model(), torch.utils.data.DataLoader(torch.eye(4)))
    assert model.w.tolist() == pytest.approx([1] * 4, abs=0.1)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_clips_in_mixed_precision():
    norms = []

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(12, 1)

        def training_step(self, batch):
            return 100 * self.layer(batch).square().mean()

        def on_train_batch_end(self, *_):
            norms.append(nn.utils.get_total_norm([p.grad for p in self.parameters()]).item())

        def configure_optimizers(self):
            return UFGM(self.parameters(), stochastic=True)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        precision="bf16-mixed", gradient_clip_val=0.5, max_steps=2, accelerator="cpu", **quiet
    )
    trainer.fit(Model(), torch.utils.data.DataLoader(torch.randn(200, 12), batch_size=50))
    assert norms == pytest.approx([0.5, 0.5], rel=1e-3)


@pytest.mark.filterwarnings("ignore:step was called with no closure")
def test_hugging_faces_trainer_with_a_checkpoint_on_the_way(tmp_path):
    import transformers

    torch.manual_seed(0)
    tokens = torch.randint(2, 12, (256, 4))
    data = [{"input_ids": row, "labels": int(row[0] > 6)} for row in tokens]

    def train(**resume):
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
        config = transformers.BertConfig(vocab_size=12, num_hidden_layers=1, **sizes)
        model = transformers.BertForSequenceClassification(config)
        steps = {"max_steps": 60, "save_steps": 30, "gradient_accumulation_steps": 2}
        arguments = transformers.TrainingArguments(
            tmp_path, use_cpu=True, report_to=[], disable_tqdm=True, **steps
        )
        optimizers = UFGM(model.parameters()), None
        transformers.Trainer(model, arguments, train_dataset=data, optimizers=optimizers).train(
            **resume
        )
        return model.eval()(tokens).logits

    logits = train()
    assert (logits.argmax(1) == (tokens[:, 0] > 6)).float().mean() > 0.95
    torch.testing.assert_close(
        train(resume_from_checkpoint=str(tmp_path / "checkpoint-30")), logits
    )
