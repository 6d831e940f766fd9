"""Writing a compiled model for other tools: C, FMI, Modelica and python-control."""
