"""Block updates and the sweep over them."""
