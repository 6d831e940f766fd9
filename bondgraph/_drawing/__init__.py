"""Pictures of a model: its flowsheet and its bond graph, laid out here and written as SVG, PNG or PDF."""
