"""An emulated bench: SCPI servers on loopback. It shares no code with the drivers that are tested against it."""
