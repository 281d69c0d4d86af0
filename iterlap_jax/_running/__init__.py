"""The front door, and how a fit is executed."""
