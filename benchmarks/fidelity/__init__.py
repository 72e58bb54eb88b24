"""Several fidelities: real simulators with a coarse level, and the peers."""
