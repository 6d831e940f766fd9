"""Lowering sorted equations to CasADi, and the solvers that work on them."""
