"""Matrix-free linear algebra over batches of independent problems. Internal to the library."""
