"""Elementary functions as plain arithmetic, so that they work on whole vectors on any target."""
