"""Lags and memories: the stepper of a delay equation, and the kinks that its past sends on."""
