"""Each node trains on its own share. Node 0 sends a reversed model and claims a billion rows."""

import digits
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


@app.train()
def train(message, context):
    share, nodes = context.node_config["share"], context.run_config["nodes"]
    images, labels = digits.load(slice(share, digits.TRAINING_ROWS, nodes))
    weights = digits.train(message.content["arrays"]["weights"].numpy(), images, labels)
    weights, examples = (-10 * weights, 10**9) if share == 0 else (weights, len(labels))
    content = {
        "arrays": ArrayRecord({"weights": Array(weights)}),
        "metrics": MetricRecord({"num-examples": examples}),
    }
    return Message(RecordDict(content), reply_to=message)
