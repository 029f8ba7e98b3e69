"""The Super Learner."""
