"""The default method for many members at once. It gives up on any member that is not regular."""
