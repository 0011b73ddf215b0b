"""Trainers and compilers reach the optimum of the plain loop."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from problems import Counted, classification, svm_optimum
from torch.utils.data import DataLoader, TensorDataset

from torch_ufgm import UFGM, losses, prox

X, y = map(torch.tensor, classification())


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
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", precision="64-true", **quiet)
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
