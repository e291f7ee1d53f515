"""State and I/O: the client, its caches, and the workers. Private."""
