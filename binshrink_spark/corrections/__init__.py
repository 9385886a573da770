"""What stands between the counts and the rate, in a form that any command can apply."""
