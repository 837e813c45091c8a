"""`bidtree experiment`: one tree, cleared again and again over a grid of settings."""
