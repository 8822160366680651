"""Which steps are taken, and the watch on them."""
