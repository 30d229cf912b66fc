"""Planning the order in which a continuous-batching engine admits a queue."""
