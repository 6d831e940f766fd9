"""State estimation over plain CasADi functions, shared by controllers and supervision."""
