"""The three ways to run a kernel on many members: SIMD lanes, GPU threads, and XLA."""
