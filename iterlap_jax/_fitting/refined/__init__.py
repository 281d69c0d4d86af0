"""`RefinedIterLap`: grow the mixture, let every component move, diagnose, repeat."""
