"""Updates of blocks with nonsmooth terms behind operators."""
