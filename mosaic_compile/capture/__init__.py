"""What it takes to get every layer of a model in front of the backend. Private."""
