"""Steps on blocks with nonsmooth terms behind operators: inexact VMFB, PDHG and prox-linear."""
