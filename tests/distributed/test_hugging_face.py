"""The manual's recipes for the Trainer and Accelerate, on a tiny model with random weights."""

import os

import pytest
import torch
import torch.distributed as dist
from helpers import ROOT
from ranks import on_ranks

from torch_robust.distributed import register_hook

WORLD = 3


def tiny_model():
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": 4}
    config = BertConfig(vocab_size=4, num_hidden_layers=1, num_attention_heads=1, **sizes)
    return BertForSequenceClassification(config)


def faulty_loss(outputs, labels, **_):
    loss = torch.nn.functional.cross_entropy(outputs.logits, labels)
    return loss * (-1e4 if dist.get_rank() == 1 else 1)


def with_the_trainer(folder, tokens):
    from transformers import Trainer, TrainingArguments

    blocks = (ROOT / "docs/distributed.md").read_text().split("```")
    (code,) = (block.removeprefix("python") for block in blocks if "class Robust" in block)
    exec(code, namespace := {"torch": torch, "register_hook": register_hook})
    callback = namespace["Robust"]
    data = [{"input_ids": row, "labels": row[0] % 2} for row in tokens]

    def trained(steps, checkpoint=None):
        options = {"learning_rate": 0.02, "per_device_train_batch_size": 16, "use_cpu": True}
        options |= {"gradient_accumulation_steps": 2, "ddp_find_unused_parameters": False}
        arguments = TrainingArguments(folder, max_steps=steps, save_only_model=True, **options)
        trainer = Trainer(
            tiny_model(), arguments, train_dataset=data, compute_loss_func=faulty_loss
        )
        trainer.add_callback(robust := callback(trainer, eps=0.3))
        trainer.train(checkpoint)
        return trainer, robust.hook

    trainer, hook = trained(15)
    assert hook.steps == hook.distrusted[1] == 15
    assert torch.equal(trainer.model.eval()(tokens).logits.argmax(1), tokens[:, 0] % 2)
    with pytest.raises(TypeError, match=r"trainer\.model_wrapped"):
        register_hook(trainer.model)
    _, hook = trained(17, f"{folder}/checkpoint-15")
    assert hook.steps == hook.distrusted[1] == 17


def with_accelerate(folder, tokens):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    model = accelerator.prepare(tiny_model())
    hook = register_hook(model, eps=0.3)
    accelerator.register_for_checkpointing(hook)
    accelerator.backward(faulty_loss(model(tokens), tokens[:, 0] % 2))
    assert model.module.classifier.bias.grad.norm() < 1
    accelerator.save_state(folder)
    accelerator.wait_for_everyone()
    accelerator.backward(faulty_loss(model(tokens), tokens[:, 0] % 2))
    accelerator.load_state(folder, map_location="cpu")
    assert hook.steps == hook.distrusted[1] == 1


@on_ranks(WORLD)
def test_the_trainer_and_accelerate(tmp_path):
    """One test, since each rank takes seconds to import them."""
    rank, world = str(dist.get_rank()), str(WORLD)
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE=world, LOCAL_WORLD_SIZE=world)
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1")
    tokens = torch.randint(4, (96, 4), generator=torch.Generator().manual_seed(0))
    with_the_trainer(tmp_path / "trainer", tokens)
    with_accelerate(tmp_path / "accelerate", tokens)
