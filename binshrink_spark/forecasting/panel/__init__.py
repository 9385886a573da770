"""The units' histories, and what was known of them before each period."""
