"""Files as people save them: queues and traces."""
