"""A regression with corrupted batches, and a short group at the end of each epoch."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings("ignore")  # the frameworks' own advice
M, BATCH, EPOCHS = 6, 32, 12


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(20))

    def forward(self, x, labels):
        return {"loss": (x @ self.weight - labels).square().mean()}


def rows():
    """Sixteen batches, of which one in each group is bad."""
    x = torch.randn(16, BATCH, 20, device="cpu")
    labels = x.sum(-1)
    labels[[1, 8, 14]] *= -100
    return [{"x": a, "labels": b} for a, b in zip(x.flatten(0, 1), labels.flatten(), strict=True)]


def with_the_trainer(model, folder):
    from transformers import Trainer, TrainingArguments

    arguments = TrainingArguments(
        folder,
        per_device_train_batch_size=BATCH,
        gradient_accumulation_steps=M,
        num_train_epochs=EPOCHS,
        learning_rate=0.25,
        lr_scheduler_type="constant",
        optim="sgd",
        max_grad_norm=5,
        use_cpu=True,
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = Trainer(model, arguments, train_dataset=rows())
    trainer._get_train_sampler = lambda *_: None  # in order, so that a bad batch stays one
    trainer.train()


def with_accelerate(model, folder):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=M)
    optimiser, loader = torch.optim.SGD(model.parameters(), 0.25), DataLoader(rows(), BATCH)
    model, optimiser, loader = accelerator.prepare(model, optimiser, loader)
    for _ in range(EPOCHS):
        for batch in loader:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch)["loss"])
                optimiser.step()
                optimiser.zero_grad()


def with_lightning(model, folder):
    import pytorch_lightning as lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            return self.model(**batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.25)

    options = {"accumulate_grad_batches": M, "gradient_clip_val": 5, "max_epochs": EPOCHS}
    trainer = lightning.Trainer(accelerator="cpu", barebones=True, **options)
    trainer.fit(Module(), DataLoader(rows(), BATCH))


@pytest.mark.parametrize("train", [with_the_trainer, with_accelerate, with_lightning])
def test_one_line_saves_the_run(train, tmp_path):
    plain, protected = Regression().cpu(), Regression().cpu()
    handle = tr.accumulate(protected, M, eps=0.2)
    for model in (plain, protected):
        train(model, tmp_path)
    assert (protected.weight - 1).abs().max() < 0.01 < 1 < (plain.weight - 1).abs().max()
    assert handle.distrusted == [2] and len(handle.weights) == 4
