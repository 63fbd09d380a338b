"""Shared by the tests and the doctests. DEVICE=cuda runs the tests on a GPU."""

import os
import sys

import pytest
import torch

from torch_robust._backend import devices

DEVICE = torch.device(os.environ.get("DEVICE", "cpu"))
if DEVICE.type == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it on import
if sys.platform == "linux":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # gloo would listen on the host name's address


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)


@pytest.fixture(params=["host", "plain"] if DEVICE.type == "cpu" else [DEVICE.type])
def path(request, monkeypatch):
    """Run a test with the CPU's shortcuts, and again on the plain-torch path of other devices."""
    if request.param == "plain":
        monkeypatch.setattr(devices, "on_host", lambda x: False)
    if DEVICE.type == "cpu":
        yield
    else:
        with DEVICE:
            yield
