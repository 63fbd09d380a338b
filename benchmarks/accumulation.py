"""What `accumulate` costs on distilgpt2, which it downloads by name."""

import statistics
import time

import torch
import transformers
from common import DEVICE, extra_bytes, in_new_process, run
from lora import adapted

import torch_robust as tr

MICRO_BATCHES, ROWS, TOKENS = 8, 2, 64


def stepper(lora):
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    if lora:
        model.branches = torch.nn.ParameterList(adapted(model, {"c_attn": (768, 3 * 768)}))
    model.to(DEVICE)
    optimiser = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 1e-4)

    def step():
        start = time.perf_counter()
        for tokens in torch.randint(5000, (MICRO_BATCHES, ROWS, TOKENS), device=DEVICE):
            model(tokens, labels=tokens).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
        return time.perf_counter() - start

    return model, step


def measured(lora, dtype):
    """The memory beyond plain accumulation's, and both times. They take turns."""
    model, step = stepper(lora)
    step()
    plain_bytes, plain, ours, extra = extra_bytes(step), [], [], []
    for _ in range(2):
        handle = tr.accumulate(model, MICRO_BATCHES, 0.25, dtype=dtype)
        extra.append(extra_bytes(step) - plain_bytes)
        ours.append(step())
        handle.remove()
        plain.append(step())
    return extra[0], statistics.fmean(plain), statistics.fmean(ours)


def accumulation_cost():
    cases = {
        "all parameters": (False, None),
        "all parameters, `dtype=torch.bfloat16`": (False, torch.bfloat16),
        "LoRA": (True, None),
    }
    table = []
    for name, case in cases.items():
        extra, plain, ours = in_new_process(measured, *case)
        table.append([name, f"{max(extra, 0) / 2**20:,.0f}", f"{plain:.1f}", f"{ours / plain:.2f}"])
    return ["trained", "extra MiB", "seconds for a plain step", "time over that"], table


if __name__ == "__main__":
    run([accumulation_cost])
