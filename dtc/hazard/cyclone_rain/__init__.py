"""Return levels of cyclone rain, from a catalogue of tracks."""
