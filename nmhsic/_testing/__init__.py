"""From options to a result: the plan, the nulls, the doubts and the procedures."""
