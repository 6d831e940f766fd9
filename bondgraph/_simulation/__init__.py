"""Running a compiled model through time, events included."""
