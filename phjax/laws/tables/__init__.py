"""Laws as tables of atoms and polynomial panels, for those with atoms, corners or ends."""
