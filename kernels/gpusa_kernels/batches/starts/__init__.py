"""Starting plans. They are serial work, so they are built on the CPU for every backend."""
