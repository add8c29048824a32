"""A document in the terminal, a page, a notebook, LaTeX, plain text and files."""
