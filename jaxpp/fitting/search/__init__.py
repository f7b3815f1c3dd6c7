"""Finding the best optimum of a problem."""
