"""Many solves of one model: sweeps, derivatives, optima and the tables of the papers."""
