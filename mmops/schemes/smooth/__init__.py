"""Updates of blocks whose terms are all smooth."""
