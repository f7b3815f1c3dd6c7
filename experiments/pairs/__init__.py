"""Random models with pairs of features, in real units, against an independent integration."""
