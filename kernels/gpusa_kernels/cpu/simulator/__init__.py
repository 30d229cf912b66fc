"""The simulator's engine: its step loop, the rival policies and the prefix cache."""
