"""The mathematics of the protocol, free of graphs and sockets. Private."""
