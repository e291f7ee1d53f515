"""Quantities, as people read them."""


def in_units(amount: float, unit: str = "") -> str:
    """Three significant digits, with a decimal prefix."""
    for prefix in ("", "k", "M", "G", "T"):
        if amount < 999.5 or prefix == "T":
            break
        amount /= 1000
    return f"{amount:.3g} {prefix}{unit}".rstrip()


def in_bytes(amount: float) -> str:
    return in_units(amount, "B")
