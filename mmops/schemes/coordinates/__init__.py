"""Updates that move one entry at a time, on stored columns or Gram matrices."""
