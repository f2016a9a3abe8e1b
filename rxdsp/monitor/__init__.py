"""What is remembered across captures: averages, the watch for change, and their stored form."""
