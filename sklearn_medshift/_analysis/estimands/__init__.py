"""What can be asked. An estimand owns the names of its means and effects, and its words."""
