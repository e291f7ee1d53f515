"""What `explain` reports. Private."""
