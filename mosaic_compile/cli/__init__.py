"""The `mosaic-compile` command. Private."""
