"""`--value`: a forecast rate times what a success will be worth."""
