"""Reading time series, and saving and loading results."""
