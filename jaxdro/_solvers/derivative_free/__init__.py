"""Menickelly and Wild's Algorithm 2: a loop on the host around jitted algebra."""
