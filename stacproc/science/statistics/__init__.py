"""Statistics of maps: sums and their errors, change, agreement, and fits to plots and lidar."""
