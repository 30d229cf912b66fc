"""Files as people save them: queues, traces and logs."""
