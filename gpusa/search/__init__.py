"""The search for a batched plan: its starts, its chains, and the backend that runs them."""
