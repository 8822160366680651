"""Long, seeded trials against exact solutions. The tests run a short form of each."""
