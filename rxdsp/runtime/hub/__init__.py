"""The hub deals out captures and keeps count."""
