"""Many runs of one job: in this process, in local processes, or on any executor."""
