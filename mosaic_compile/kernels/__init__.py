"""Exact integer products and fused element-wise steps. Private."""
