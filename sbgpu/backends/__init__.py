"""Where the large arrays live and who multiplies them."""
