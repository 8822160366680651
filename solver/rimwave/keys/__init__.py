"""What a table of a case is made of: its keys, and the values that they can hold."""
