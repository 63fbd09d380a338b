"""The server differs from a FedAdam one only in wrapping its strategy."""

import digits
import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam

from torch_robust.flower import RobustStrategy

app = ServerApp()


@app.main()
def main(grid, context):
    nodes = context.run_config["nodes"]
    sampling = {"min_train_nodes": nodes, "min_available_nodes": nodes, "fraction_evaluate": 0}
    strategy = RobustStrategy(eps=1 / nodes, strategy=FedAdam(eta=1.0, tau=0.1, **sampling))
    start = ArrayRecord({"weights": Array(np.zeros((64, 10)))})
    result = strategy.start(grid, start, num_rounds=context.run_config["rounds"], timeout=120)
    print("Nodes distrusted in each round:", [len(ids) for ids in strategy.distrusted.values()])
    print(f"Final accuracy: {digits.accuracy(result.arrays['weights'].numpy()):.3f}", flush=True)
