"""The methods of the paper, `IterLap` and `ModIterLap`: policies around one loop."""
