"""Starting an adapter from skeletons: the sources, their calibration, the ranks and the plan."""
