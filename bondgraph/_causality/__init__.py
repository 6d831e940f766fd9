"""Causality assignment on the bond graph, and its report."""
