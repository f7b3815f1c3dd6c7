"""Moving one member through time with diffrax, inside a kernel, and judging how it fares."""
