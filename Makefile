# Every target sets up .venv first. For a GPU: make test demo examples bench DEVICE=cuda
PYTHON ?= python3
# RobPy, a peer in make bench, needs NumPy < 2.4 and scikit-learn < 1.7, whose wheels end here.
ROBPY_BASE_PYTHON ?= python3.13
export DEVICE ?= cpu
BIN := .venv/bin
# Only a CPU run replaces the figures in docs/.
FIGURES := $(if $(filter cpu,$(DEVICE)),docs/figures,output)
EXAMPLES := cell_map demo error_rates federated_mnist micro_batches robust_pooling stack_frames
# The installer speaks only if it fails.
install = $(BIN)/pip install $(1) > .venv/install.log 2>&1 || { cat .venv/install.log; exit 1; }

# The commit of the last release.
RELEASE := c0184ef

.PHONY: demo test docs compat examples bench

demo: .venv/examples.stamp
	$(BIN)/python examples/demo.py

test: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist worksteal

# The site, at build/html/index.html. docs/api/ is generated from the docstrings.
docs: .venv/dev.stamp
	rm -rf docs/api build/html
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/html

# The last release's own tests, on the working tree. TESTS=tests/aggregate runs only some.
compat: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python tests/released/rerun.py $(RELEASE) -q --numprocesses 2 --dist worksteal $(TESTS)

examples: .venv/dev.stamp
	for name in $(EXAMPLES) graph_edges distributed_training trainer_fine_tuning flower/run; do \
		$(BIN)/python examples/$$name.py || exit 1; done
	$(BIN)/torchrun --standalone --nproc-per-node 4 examples/sharded_rows.py

# What is timed has the machine to itself. The rest runs two at a time.
bench: .venv/dev.stamp
	@$(call install,--no-deps byzfl)
	$(ROBPY_BASE_PYTHON) -m venv .venv/robpy && .venv/robpy/bin/pip install -q robpy 'numpy<2.4'
	for name in speed smooth accumulation entrywise cells minimax models detector distributed sharded; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done
	printf '%s\n' $(foreach name,workers lora accuracy training rounds unlike real census ablation adversary devices,benchmarks/$(name).py) \
		$(foreach name,$(EXAMPLES),'examples/$(name).py --plot $(FIGURES)/$(name).png') \
		| OMP_NUM_THREADS=1 xargs -L 1 -P 2 $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.stamp: pyproject.toml | $(BIN)/python
	@echo "Installing into .venv, which takes a few minutes the first time"
	@$(call install,--editable '.[$*]')
	@touch $@
