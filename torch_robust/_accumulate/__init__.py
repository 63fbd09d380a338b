"""`accumulate`: gradient accumulation that leaves out bad micro-batches."""
