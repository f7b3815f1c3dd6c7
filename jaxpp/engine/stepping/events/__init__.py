"""Events, and the switches of equations that compare the state with a threshold."""
