"""Times, however an input spells them. Nothing here imports Spark."""
