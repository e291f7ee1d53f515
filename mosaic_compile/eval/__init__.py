"""Accuracy reports. Private."""
