"""One file a method, and the one loop that drives them."""
