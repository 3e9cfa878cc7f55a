"""Point reports: from a decoded table, through one standard form, to observations placed on the grid."""
