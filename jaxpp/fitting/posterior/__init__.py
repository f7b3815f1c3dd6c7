"""`posterior`: draws from the likelihood times the priors."""
