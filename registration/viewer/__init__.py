"""`pdalreg view`: surveys in a window or a picture, and point pairs picked on them."""
