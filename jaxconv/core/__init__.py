"""What every layer shares: errors, array helpers, `Solution`, loops and derivative rules."""
