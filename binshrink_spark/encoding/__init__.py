"""Target encoding: a category becomes the shrunken log odds of its levels."""
