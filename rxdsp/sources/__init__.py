"""Where captures come from. Each source gives `Capture`s."""
