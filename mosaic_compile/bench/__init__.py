"""The benchmark behind `mosaic-compile bench`. Private."""
