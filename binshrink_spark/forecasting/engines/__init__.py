"""What the two engines share: reading the rows, settling the calendar, and the panel that each supplies."""
