"""Simulators that are programs: their input decks, processes, folders and outputs."""
