"""What a live engine and the simulator both compile: the request table, and what they learn."""
