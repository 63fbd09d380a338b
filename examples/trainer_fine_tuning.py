"""Fine-tune a pretrained encoder with the Hugging Face Trainer, on data with corrupted batches.

The model learns which package of Python's standard library a docstring comes from. Needs
`pip install transformers accelerate`, and downloads a model of 90 MB.
"""

import argparse
import ast
import os
import random
import sysconfig
import tempfile
from pathlib import Path

import torch
import transformers
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer

import torch_robust

MICRO_BATCHES, BATCH, TOKENS, HELD_OUT = 6, 8, 16, 200
PACKAGES = ("asyncio", "email", "importlib", "logging")


def docstrings(package):
    for file in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                yield ast.get_docstring(node)


def examples(tokenizer):
    labels = {text: k for k, package in enumerate(PACKAGES) for text in docstrings(package)}
    options = {"max_length": TOKENS, "padding": "max_length", "truncation": True}
    found = [{**tokenizer(text, **options), "labels": label} for text, label in labels.items()]
    random.Random(0).shuffle(found)
    return found[HELD_OUT:], found[:HELD_OUT]


def corrupted_loss(share):
    """In this share of the batches, a damaged sample weight of -30 multiplies the loss."""
    rng = random.Random(1)

    def loss(outputs, labels, **_):
        weight = -30 if outputs.logits.requires_grad and rng.random() < share else 1
        return weight * torch.nn.functional.cross_entropy(outputs.logits, labels) / MICRO_BATCHES

    return loss


def fine_tune(model, options, data, share, protect):
    if protect:
        torch_robust.accumulate(model, micro_batches=MICRO_BATCHES, eps=0.33)
    trainer = Trainer(
        model, options, train_dataset=data[0], compute_loss_func=corrupted_loss(share)
    )
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    logits, labels, _ = trainer.predict(data[1])
    return (logits.argmax(1) == labels).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=os.environ.get("DEVICE", "cpu"), help="torch device")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--steps", type=int, default=20, help="training steps in each run")
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    data = examples(AutoTokenizer.from_pretrained(args.model))
    runs = {"no bad batches": (0, False), "plain": (0.1, False), "accumulate": (0.1, True)}
    for name, run in runs.items():
        torch.manual_seed(0)
        model = AutoModelForSequenceClassification.from_pretrained(
            args.model, num_labels=len(PACKAGES)
        )
        model.get_input_embeddings().requires_grad_(False)  # half of the model, and little used
        with tempfile.TemporaryDirectory() as folder:
            options = transformers.TrainingArguments(
                folder,
                max_steps=args.steps,
                learning_rate=2e-4,
                per_device_train_batch_size=BATCH,
                gradient_accumulation_steps=MICRO_BATCHES,
                use_cpu=args.device == "cpu",
                save_strategy="no",
                disable_tqdm=True,
            )
            print(f"{name}: held-out accuracy {fine_tune(model, options, data, *run):.2f}")


if __name__ == "__main__":
    main()
