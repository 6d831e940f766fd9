"""What a user writes: components, ports, signals and the bond-graph elements."""
