"""Reading a food web, as a list of links or as a matrix."""
