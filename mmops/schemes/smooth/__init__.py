"""Steps on blocks whose terms are all smooth: 3MG, B2MS and the nested steps of NAM."""
