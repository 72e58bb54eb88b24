"""Our loop beside the strongest peers, on real simulators and public test sets."""
