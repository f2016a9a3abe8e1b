"""Receiver algorithms: arrays in, arrays out."""
