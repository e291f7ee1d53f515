"""Exports that deploy without the original model. Private."""
