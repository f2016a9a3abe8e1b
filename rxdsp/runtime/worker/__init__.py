"""The processes that a hub supervises: the stages' and the average's."""
