"""Workers over gRPC: the client's end, the server, and the wire between them. No secret is handled here."""
