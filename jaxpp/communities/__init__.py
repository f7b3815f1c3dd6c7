"""Large communities: webs, what becomes of them, and what the loss of a species does."""
