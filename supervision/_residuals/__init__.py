"""An ARR on sampled data: its filtered value, its errors and its alarms."""
