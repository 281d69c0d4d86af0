"""What a user holds, and what can be done with it."""
