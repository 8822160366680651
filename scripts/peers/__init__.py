"""What people would use in place of rimwave, for the benchmark."""
