"""What every method shares: reading and selecting the data, chaining, and the judged result."""
