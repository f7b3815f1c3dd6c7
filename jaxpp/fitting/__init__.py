"""Fitting a model to observed series: likelihood, optimiser and uncertainty."""
