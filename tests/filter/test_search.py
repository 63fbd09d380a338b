import pytest
import torch
from helpers import close, tail_attack

import torch_robust as tr
from torch_robust._filter.cloud import cloud_of
from torch_robust._filter.search import Plan, survey

pytestmark = pytest.mark.usefixtures("path")


def searched(x, tailed=0):
    return survey(
        x[None], torch.ones(1, len(x), dtype=torch.bool), True, Plan(2, tailed, 10 - tailed)
    )


def test_the_first_directions_are_the_top_eigenvector():
    x = torch.randn(500, 10) * torch.arange(1.0, 11) ** -1
    top = torch.linalg.eigh(x.T.cov()).eigenvectors[:, -1]
    assert (searched(x).directions[0, :2] @ top).abs().min() > 0.99


def test_skew_and_odd_tails_are_found_where_the_variance_shows_nothing():
    assert searched(tail_attack(5000, 10, 0.1, to=2.2)).directions[0, :, 0].max() > 0.95
    x = torch.randn(5000, 10)
    x[:, 0] = x[:, 0].sign()
    assert searched(x, tailed=4).directions[0, :, 0].abs().max() > 0.95


@pytest.mark.parametrize("d", [2000, 200_000])
def test_a_rows_own_term_does_not_show_in_its_projection(d):
    """It would be about sqrt(d / n) for unit variances, and grow with unequal lengths."""
    x = torch.randn(20, d) * torch.linspace(0.7, 1.3, 20)[:, None]
    assert searched(x).projections.abs().max() < 8


@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
def test_no_clean_row_goes_for_having_started_a_direction(fit):
    assert fit(torch.randn(4000, 300)).inliers.all()


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("n", [50, 2**15 + 77])
def test_a_cloud_multiplies_as_its_rows_do(n, centred):
    points, kept = torch.randn(1, n, 130).double() + 1, torch.rand(1, n) < 0.8
    rows = (points - centred * points[kept].mean(0)) * kept[..., None]
    cloud, directions = cloud_of(points, kept, centred), torch.randn(1, 3, 130).double()
    close(cloud.lengths(), rows.norm(dim=-1)[:, None])
    close(pulls := cloud.about_centre(cloud.along(directions)), directions @ rows.mT)
    close(cloud.summed(pulls), pulls @ rows)


def test_directions_that_follow_skewness_point_toward_the_long_tail():
    """If each kept the side that it started on, a faint pull could cancel from step to step."""
    x = torch.randn(2000, 20)
    x[:, 0] = torch.empty(2000).exponential_()
    along = searched(x).directions[0, 2:, 0]
    assert (along > 0.9).sum() > 5 and along.min() > -0.5
