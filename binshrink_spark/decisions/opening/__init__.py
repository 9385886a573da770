"""What a report opens with: the units that matter most to a decision, found among all rows of the output."""
