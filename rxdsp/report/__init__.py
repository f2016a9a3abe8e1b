"""Results for people: plots, tables, summaries and the HTML report."""
