"""`--adjust-for`: the effects of contexts such as position, and units' rates in one common mix of them."""
