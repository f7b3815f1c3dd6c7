"""One file per question. Each is a function of one member that the engine batches."""
