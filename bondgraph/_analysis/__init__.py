"""Steady states, linear models and energy audits."""
