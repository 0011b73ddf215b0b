"""Trainers and compilers reach the optimum of the plain loop."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from skorch import NeuralNet
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from torch_ufgm import UFGM, losses, prox

from support.problems import Counted, classification, svm_optimum

X, y = map(torch.tensor, classification())
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
QUIET |= {"accelerator": "cpu", "precision": "64-true"}


def optimizer_for(linear):
    return UFGM([{"params": [linear.weight], "prox": prox.Ridge(1.0)}, {"params": [linear.bias]}])


def hinge(model, X=X, y=y):
    return losses.hinge(model(X).squeeze(1), y, reduction="sum")


def assert_optimal(linear, status):
    assert status.outcome == "certified"
    objective = hinge(linear) + linear.weight.square().sum() / 2
    assert objective.item() == pytest.approx(svm_optimum()[0], abs=1e-6)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.linear = torch.nn.Linear(8, 1, dtype=torch.float64)

    def training_step(self, batch, index):
        return hinge(self.linear, *batch)

    def configure_optimizers(self):
        return optimizer_for(self.linear)


def fit(module, epochs, **options):
    trainer = lightning.Trainer(max_epochs=epochs, **QUIET)
    trainer.fit(module, DataLoader(TensorDataset(X, y), batch_size=len(y)), **options)
    return trainer


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_with_a_checkpoint_on_the_way(tmp_path):
    plain, resumed = Module(), Module()
    assert_optimal(plain.linear, fit(plain, 50).optimizers[0].status)
    fit(Module(), 5).save_checkpoint(tmp_path / "five.ckpt")
    fit(resumed, 50, ckpt_path=tmp_path / "five.ckpt")
    assert torch.equal(resumed.linear.weight, plain.linear.weight)


def test_accelerate():
    accelerator, linear = Accelerator(cpu=True), Module().linear
    model, optimizer = accelerator.prepare(linear, optimizer_for(linear))

    def closure():
        optimizer.zero_grad()
        loss = hinge(model)
        accelerator.backward(loss)
        return loss

    for _ in range(50):
        optimizer.step(closure)
    assert_optimal(linear, optimizer.optimizer.status)


def test_a_compiled_model_and_loss():
    linear = Module().linear
    loss = torch.compile(lambda: hinge(linear), fullgraph=True)
    status = optimizer_for(linear).minimize(Counted(loss))
    assert_optimal(linear, status)


def shuffled():
    order = torch.Generator().manual_seed(0)
    return DataLoader(TensorDataset(X, y), batch_size=10, sampler=RandomSampler(y, generator=order))


def plain_loop(model, optimizer, loader, backward=torch.Tensor.backward):
    def closure():
        backward(loss := hinge(model, *batch))
        return loss

    for _ in range(60):
        for batch in loader:  # noqa: B007
            optimizer.step(closure)


def by_lightning():
    trainer = lightning.Trainer(max_epochs=60, **QUIET)
    trainer.fit(module := Module(), shuffled())
    return module.linear


def by_accelerate():
    accelerator, linear = Accelerator(cpu=True), Module().linear
    plain_loop(
        *accelerator.prepare(linear, optimizer_for(linear), shuffled()), accelerator.backward
    )
    return linear


def by_skorch():
    loader = shuffled()
    net = NeuralNet(
        Module().linear,
        lambda: lambda scores, y: losses.hinge(scores.squeeze(1), y, reduction="sum"),
        optimizer=UFGM,
        optimizer__param_groups=[("weight", {"weight_decay": 1.0})],
        iterator_train=lambda *_, **__: loader,
        train_split=None,
        max_epochs=60,
        verbose=0,
    )
    return net.fit(X, y).module_


@pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore:UFGM sets its own", "ignore:The closure's function"
)
@pytest.mark.parametrize("train", [by_lightning, by_accelerate, by_skorch])
def test_a_shuffled_loader_trains_as_the_plain_loop_does(train):
    plain = Module().linear
    plain_loop(plain, optimizer_for(plain), shuffled())
    for linear in (plain, train()):
        objective = hinge(linear) + 6 * linear.weight.square().sum() / 2  # a ridge for each batch
        assert objective < 1.01 * svm_optimum(l2=6.0)[0]
