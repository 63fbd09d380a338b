"""Every example runs, and prints the result that it is meant to show."""

import re

import pytest
from helpers import ROOT, run_example

TUTORIALS = ROOT / "docs/tutorials"


@pytest.fixture
def run(tmp_path):
    """Run a script, and check that it draws the figures that the manual keeps of it."""

    def printed_by(name, *options):
        printed = run_example(f"{name}.py", "--plot", tmp_path / f"{name}.png", *options)
        kept = {figure.name for figure in (ROOT / "docs/figures").glob(f"{name}*.png")}
        assert {figure.name for figure in tmp_path.iterdir()} == kept != set()
        assert all((tmp_path / figure).read_bytes().startswith(b"\x89PNG") for figure in kept)
        return printed

    return printed_by


def numbers(printed, label):
    """The decimal numbers on each line that starts with `label`."""
    lines = re.findall(rf"^ *{re.escape(label)}(.*)", printed, re.M)
    return [float(number) for line in lines for number in re.findall(r"\d+\.\d+", line)]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("demo", [], r"\n +64 +25\.\d+ +11\.\d+ +0\.\d+\n(.*\n)+ +filter +0\.8\d\n +smooth +0\.4"),
        ("federated_mnist", ["--rounds", "30"], r"default: test accuracy 0\.[78]"),
        ("stack_frames", [], r"plain mean: error \d\d\.\d\ntorch_robust: error 3\.\d\n"),
    ],
)
def test_examples(run, name, options, expected):
    assert re.search(expected, run(name, *options))


def test_the_tables_tutorial_prints_what_its_page_shows(run):
    shown = re.findall(r"^```text\n(.*?)^```", (TUTORIALS / "tables.md").read_text(), re.S | re.M)
    assert re.sub(r"wrote .*\n", "", run("cell_map")) == "".join(shown)


def test_the_training_tutorial_survives_and_finds_the_broken_worker(run):
    printed = run("micro_batches", "--steps", "70")
    (clean,), (plain,), (ours,) = (
        numbers(printed, f"{name}:")
        for name in ("plain mean, no fault", "plain mean", "torch_robust")
    )
    assert plain < 0.3 and ours > clean - 0.03 > 0.8
    assert "last weights: 0.33 0.33 0.00 0.33" in printed


def test_the_pooling_tutorial_holds_at_large_gains_and_shows_its_dip(run):
    printed = run("robust_pooling", "--steps", "60", "--seeds", "1")
    labels = "plain mean", "torch_robust, filter", "torch_robust, smooth", "corrupted"
    plain, default, smooth, kept = (numbers(printed, label) for label in labels)
    assert plain[-1] < 0.3 and min(default[-1], smooth[-1]) > 0.9
    assert default[1] < min(default[2], smooth[1]) and kept[1] > 0.4 and kept[-1] == 0


def test_the_error_rate_tutorial_stays_near_the_rate(run):
    printed = run("error_rates", "--repeats", "1", "--points", "2")
    assert max(numbers(printed, "torch_robust, default")) < 5  # one repeat is noisy
    assert max(numbers(printed, "torch_robust, minimax")) < 8
    assert min(numbers(printed, "plain covariance")) > 20


def test_the_smooth_layer_withstands_inserted_edges():
    printed = run_example("graph_edges.py", "--steps", "30")
    (clean, mean), (_, median), (ours_clean, ours) = (
        numbers(printed, f"{name}:") for name in ("mean", "median", "smooth")
    )
    assert ours > median > mean and ours_clean > clean - 0.03
