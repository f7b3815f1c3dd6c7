"""Running members through a window, for the terms that quantities are made of."""
