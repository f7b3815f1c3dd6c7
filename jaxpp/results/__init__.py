"""What every result shares: it is immutable, prints, converts to xarray, and can be saved."""
