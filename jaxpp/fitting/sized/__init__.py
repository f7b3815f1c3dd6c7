"""Likelihoods in which the noise's sizes are unknowns like the others."""
