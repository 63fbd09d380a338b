import doctest
import pickle

import pytest
import torch
from helpers import close, get_geometric_import_error

import torch_robust as tr

if import_error := get_geometric_import_error():
    pytestmark = pytest.mark.skip(reason=import_error)


def test_the_docstring_example():
    """pytest does not collect that module, since a failed import would abort the whole run."""
    failed, attempted = doctest.testmod(tr.geometric, extraglobs={"torch": torch})
    assert attempted and not failed


def test_a_layer_aggregates_each_nodes_messages_and_learns_through_them():
    from torch_geometric import EdgeIndex
    from torch_geometric.nn import GATConv, SAGEConv, SimpleConv

    x, edges = torch.randn(30, 4, requires_grad=True), torch.randint(29, (2, 200))
    aggr = tr.geometric.SmoothAggregation(0.25)
    found = SimpleConv(aggr)(x, edges)
    for node in (0, 7):
        messages = x[edges[0, edges[1] == node]]
        close(found[node], tr.mean(messages, 0.25, method="smooth"), atol=1e-4, rtol=0)
    assert not found[29].any()
    ordered = EdgeIndex(edges, sparse_size=(30, 30)).sort_by("col").values
    close(SimpleConv(aggr)(x, ordered), found, atol=1e-4, rtol=0)
    for layer in (SAGEConv(4, 6, aggr=aggr), GATConv(4, 3, heads=2, aggr=aggr)):
        (gradient,) = torch.autograd.grad(layer(x, edges).square().sum(), x)
        assert gradient.isfinite().all() and gradient[:29].abs().sum(1).min() > 0


def test_it_pools_by_bounds_and_pickles():
    x, aggr = torch.randn(12, 3), pickle.loads(pickle.dumps(tr.geometric.SmoothAggregation(0.3)))
    x[0] = 1e4
    by_bounds = aggr(x, ptr=torch.tensor([0, 7, 7, 12]))
    close(by_bounds, aggr(x, torch.tensor([0] * 7 + [2] * 5)))
    assert by_bounds.abs().max() < 3 and repr(aggr) == "SmoothAggregation(eps=0.3)"
    with pytest.raises(ValueError, match="eps must be in"):
        tr.geometric.SmoothAggregation(0.5)
