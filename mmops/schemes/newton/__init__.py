"""Second-order steps on blocks with nonsmooth terms."""
