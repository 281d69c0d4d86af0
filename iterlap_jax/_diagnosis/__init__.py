"""Measuring a mixture against its target, and judging it."""
