"""Questions about one exposure at one time, answered from the grid of nuisances."""
