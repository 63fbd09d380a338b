"""What every layer runs on: devices, memory, ranks, operators, selection and Gram matrices."""
