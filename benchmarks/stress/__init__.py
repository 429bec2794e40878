"""A seeded stress run: random and degenerate problems, each judged apart from its solver."""
