"""From alarms and the samples around them to ranked faults, with onsets and sizes."""
