"""Where bulk data are kept: one interface, its three stores, and the URL that chooses one."""
