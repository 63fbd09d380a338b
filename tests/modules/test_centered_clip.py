import copy
import math

import numpy as np
import pytest
import torch
from helpers import BAD_VALUES, array, close, poisoned

import torch_robust as tr


@pytest.mark.parametrize("radius", [None, 2.0])
@pytest.mark.parametrize("steps", [1, 3])
def test_against_the_formula(radius, steps):
    module, centre = tr.CenteredClip(radius, steps=steps), np.zeros(6)
    for _ in range(4):
        x = poisoned(9, 6, 2) + 1
        for _ in range(steps):
            lengths = np.linalg.norm(array(x) - centre, axis=1, keepdims=True)
            factors = np.minimum((radius or np.median(lengths)) / lengths, 1)
            centre = centre + ((array(x) - centre) * factors).mean(0)
        close(torch.cat(tr.aggregate([row.split(2) for row in x], aggregator=module)), centre)


@pytest.mark.parametrize("value", BAD_VALUES)
def test_a_hostile_row_pulls_no_further_than_the_radius(value):
    x = torch.zeros(2, 5, 4)
    x[0, 0] = value
    close(tr.CenteredClip(3)(x).norm(dim=1), [3 / 5 * math.isfinite(value), 0])


def test_a_resumed_run_continues_exactly():
    x, module, resumed = torch.randn(3, 5, 4).double(), tr.CenteredClip(), tr.CenteredClip()
    resumed.load_state_dict(module.state_dict())
    module(x[0]).zero_()
    resumed.load_state_dict(copy.deepcopy(module.state_dict()))
    assert module.centre.all() and torch.equal(resumed(x[1]), module(x[1]))


def test_bad_input():
    module = tr.CenteredClip()
    with pytest.raises(RuntimeError, match="has no gradient"):
        module(torch.randn(5, 4, requires_grad=True)).sum().backward()
    with pytest.raises(ValueError, match=r"shape \(4,\), like the last call's, got \(5, 3\)"):
        module(torch.randn(5, 3))
    with pytest.raises(ValueError, match="finite majority"):
        module(torch.full((5, 4), math.nan))
    with pytest.raises(ValueError, match="radius must be positive"):
        tr.CenteredClip(0)
