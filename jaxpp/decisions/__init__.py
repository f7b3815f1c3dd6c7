"""From a model to a decision: quantities of a run, what they depend on, and the best policy."""
