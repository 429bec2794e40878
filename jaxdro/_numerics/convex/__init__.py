"""Convex programs: their statement, the optimality check, and the interior-point method."""
