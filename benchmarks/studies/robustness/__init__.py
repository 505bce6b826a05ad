"""What survives awkward data and crashes."""
