"""One module per optional library, which it imports only when called."""
