"""What counts as solved, infeasible, unbounded or not convex."""
