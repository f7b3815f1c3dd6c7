"""Time averages along a run: Lyapunov exponents and invasion rates, with their errors."""
